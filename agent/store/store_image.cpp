#include "agent/store/store_image.hpp"

#include "agent/store/stored.pb.h"
#include "common/wire/codec.hpp"

namespace vmroam {

static_assert(sizeof(ContentMap::Entry) == 48 && sizeof(Extent) == 32, "the sizes are part of the format");

void encode_root(const StoreImage& image, const std::function<PageIds(const ContentMap&)>& save_content,
                 const std::function<PageIds(const ExtentMap&)>& save_map, stored::Root& root) {
  root.set_salt(image.salt);
  root.set_position(image.position.packed());
  root.set_born_at_epoch(image.state.born_at_epoch);
  root.set_last_epoch(image.state.last_epoch);
  root.set_log_image(image.log_image ? image.log_image->packed() + 1 : 0);
  for (const auto& [segment, size] : image.segments) {
    root.add_segments(segment);
    root.add_segment_sizes(size);
  }
  for (const uint64_t page : save_content(image.state.content)) root.add_content_pages(page);
  for (const uint64_t page : save_content(image.state.damaged)) root.add_damaged_pages(page);

  const auto save = [&](const Checkpoint& checkpoint, stored::Root::Map* out) {
    encode_head(checkpoint, nullptr, out->mutable_head());
    for (const uint64_t page : save_map(checkpoint.map)) out->add_pages(page);
  };
  std::map<CheckpointId, uint32_t> indexes;
  for (const auto& [id, vm] : image.state.vms) {
    stored::Root::Vm* stored = root.add_vms();
    stored->set_id(number(id));
    stored->set_dirty(vm.dirty);
    if (vm.head) save(*vm.head, stored->mutable_head());
    for (const auto& [name, checkpoint] : vm.pins) {
      const auto [index, added] = indexes.try_emplace(checkpoint->id, static_cast<uint32_t>(indexes.size()));
      if (added) save(*checkpoint, root.add_checkpoints());
      stored::Root::Pin* pin = stored->add_pins();
      pin->set_name(name);
      pin->set_checkpoint(index->second);
    }
  }
}

StoreImage decode_root(const stored::Root& root, const std::function<ContentMap(const PageIds&)>& load_content,
                       const std::function<ExtentMap(const PageIds&)>& load_map) {
  if (root.segments_size() != root.segment_sizes_size()) fail_damaged("the store's list of segments is damaged");
  StoreImage image{root.salt(), LogPosition::unpack(root.position()), {}, {}};
  if (root.log_image() != 0) image.log_image = LogPosition::unpack(root.log_image() - 1);
  for (int i = 0; i < root.segments_size(); ++i) image.segments[root.segments(i)] = root.segment_sizes(i);
  image.state.born_at_epoch = root.born_at_epoch();
  image.state.last_epoch = root.last_epoch();
  image.state.content = load_content({root.content_pages().begin(), root.content_pages().end()});
  image.state.damaged = load_content({root.damaged_pages().begin(), root.damaged_pages().end()});

  const auto load = [&](const stored::Root::Map& stored) {
    Checkpoint checkpoint = decode_head(stored.head(), nullptr);
    checkpoint.map = load_map({stored.pages().begin(), stored.pages().end()});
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
  }
  return image;
}

}  // namespace vmroam
