#include "agent/store/store_image.hpp"

#include "agent/store/stored.pb.h"
#include "common/wire/codec.hpp"

namespace vmroam {
namespace {

template <class Map>
const Map& numbered(const std::vector<Map>& maps, const stored::Tree& tree) {
  if (tree.page() >= maps.size()) fail_damaged("an image of the store names a map that it lacks");
  return maps[tree.page()];
}

}  // namespace

ContentMap NumberedMaps::content(const stored::Tree& tree) { return numbered(contents, tree); }
ExtentMap NumberedMaps::extents(const stored::Tree& tree) { return numbered(maps, tree); }

void encode_root(const StoreImage& image, MapSaver& saver, stored::Root& root) {
  root.set_salt(image.salt);
  root.set_position(image.position.packed());
  root.set_born_at_epoch(image.state.born_at_epoch);
  root.set_last_epoch(image.state.last_epoch);
  root.set_log_image(image.log_image ? image.log_image->packed() + 1 : 0);
  for (const auto& [segment, size] : image.segments) {
    root.add_segments(segment);
    root.add_segment_sizes(size);
  }
  saver.save(image.state.content, *root.mutable_content());
  saver.save(image.state.damaged, *root.mutable_damaged());

  const auto save = [&](const Checkpoint& checkpoint, stored::Root::Map* out) {
    encode_head(checkpoint, nullptr, out->mutable_head());
    saver.save(checkpoint.map, *out->mutable_tree());
  };
  std::map<CheckpointId, uint32_t> indexes;
  for (const auto& [id, vm] : image.state.vms) {
    stored::Root::Vm* stored = root.add_vms();
    stored->set_id(number(id));
    stored->set_dirty(vm.dirty);
    std::vector<std::pair<std::string, CheckpointPtr>> pins(vm.pins.begin(), vm.pins.end());
    std::ranges::stable_sort(pins, {}, [](const auto& pin) { return pin.second->id.sequence; });
    for (const auto& [name, checkpoint] : pins) {
      const auto [index, added] = indexes.try_emplace(checkpoint->id, static_cast<uint32_t>(indexes.size()));
      if (added) save(*checkpoint, root.add_checkpoints());
      stored::Root::Pin* pin = stored->add_pins();
      pin->set_name(name);
      pin->set_checkpoint(index->second);
    }
    if (vm.head) save(*vm.head, stored->mutable_head());
  }

  const Tidiness& tidiness = image.tidiness;
  if (!tidiness.swept_content.empty()) saver.save(tidiness.swept_content, *root.mutable_swept_content());
  for (const ExtentMap& map : tidiness.swept_maps) saver.save(map, *root.add_swept_maps());
  for (stored::Root::Vm& stored : *root.mutable_vms()) {
    const auto ordered = tidiness.ordered_before.find(VmId{stored.id()});
    if (ordered != tidiness.ordered_before.end()) stored.set_ordered_before(ordered->second);
  }
}

StoreImage decode_root(const stored::Root& root, MapLoader& loader) {
  if (root.segments_size() != root.segment_sizes_size()) fail_damaged("the store's list of segments is damaged");
  StoreImage image{root.salt(), LogPosition::unpack(root.position()), {}, {}};
  if (root.log_image() != 0) image.log_image = LogPosition::unpack(root.log_image() - 1);
  for (int i = 0; i < root.segments_size(); ++i) image.segments[root.segments(i)] = root.segment_sizes(i);
  image.state.born_at_epoch = root.born_at_epoch();
  image.state.last_epoch = root.last_epoch();
  image.state.content = loader.content(root.content());
  image.state.damaged = loader.content(root.damaged());

  const auto load = [&](const stored::Root::Map& stored) {
    Checkpoint checkpoint = decode_head(stored.head(), nullptr);
    checkpoint.map = loader.extents(stored.tree());
    return checkpoint;
  };
  std::vector<CheckpointPtr> checkpoints;
  for (const stored::Root::Map& stored : root.checkpoints())
    checkpoints.push_back(std::make_shared<const Checkpoint>(load(stored)));
  for (const stored::Root::Vm& stored : root.vms()) {
    VmState& vm = image.state.vms[VmId{stored.id()}];
    if (stored.has_head()) vm.head = load(stored.head());
    vm.dirty = stored.dirty();
    for (const stored::Root::Pin& pin : stored.pins()) vm.pins[pin.name()] = checkpoints.at(pin.checkpoint());
    image.tidiness.ordered_before[VmId{stored.id()}] = stored.ordered_before();
  }

  if (root.has_swept_content()) image.tidiness.swept_content = loader.content(root.swept_content());
  for (const stored::Tree& tree : root.swept_maps()) image.tidiness.swept_maps.push_back(loader.extents(tree));
  return image;
}

}  // namespace vmroam
