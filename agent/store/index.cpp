#include "agent/store/index.hpp"

#include "agent/store/stored.pb.h"
#include "common/wire/codec.hpp"

namespace vmroam {
namespace {

constexpr unsigned kIndexVersion = 1;
constexpr const char* kSchema =
    "CREATE TABLE root (id INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, record BLOB NOT NULL);"
    "CREATE TABLE content_pages (id INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, entries BLOB NOT NULL);"
    "CREATE TABLE map_pages (id INTEGER PRIMARY KEY, checksum INTEGER NOT NULL, entries BLOB NOT NULL)";

static_assert(sizeof(ContentMap::Entry) == 48 && sizeof(Extent) == 32, "the sizes are part of the format");

}  // namespace

Index::Index(FileSystem& files, const std::string& path)
    : database_(files, path, kIndexVersion, kSchema),
      content_pages_(database_, "content_pages"),
      map_pages_(database_, "map_pages") {}

std::optional<IndexImage> Index::load() {
  Query row = database_.query("SELECT checksum, record FROM root");
  if (!row.next()) return std::nullopt;
  const auto root = parse<stored::Root>(row.bytes(1), database_.path());
  if (checksum(bytes_of(row.bytes(1))) != row.number(0) || root.segments_size() != root.segment_sizes_size()) {
    fail("{} is damaged", database_.path());
  }
  const auto load_map = [&](const stored::Root::Map& stored) {
    Checkpoint checkpoint = decode_head(stored.head(), nullptr);
    checkpoint.map = map_pages_.load(stored.pages());
    return checkpoint;
  };

  IndexImage image{root.salt(), LogPosition::unpack(root.position()), {}, {}};
  for (int i = 0; i < root.segments_size(); ++i) image.segments[root.segments(i)] = root.segment_sizes(i);
  image.state.born_at_epoch = root.born_at_epoch();
  image.state.last_epoch = root.last_epoch();
  image.state.content = content_pages_.load(root.content_pages());
  std::vector<CheckpointPtr> checkpoints;
  for (const stored::Root::Map& stored : root.checkpoints())
    checkpoints.push_back(std::make_shared<const Checkpoint>(load_map(stored)));
  for (const stored::Root::Vm& stored : root.vms()) {
    VmState& vm = image.state.vms[VmId{stored.id()}];
    if (stored.has_head()) vm.head = load_map(stored.head());
    vm.dirty = stored.dirty();
    for (const stored::Root::Pin& pin : stored.pins()) vm.pins[pin.name()] = checkpoints.at(pin.checkpoint());
  }
  return image;
}

void Index::save(const IndexImage& image) {
  stored::Root root;
  root.set_salt(image.salt);
  root.set_position(image.position.packed());
  root.set_born_at_epoch(image.state.born_at_epoch);
  root.set_last_epoch(image.state.last_epoch);
  for (const auto& [segment, size] : image.segments) {
    root.add_segments(segment);
    root.add_segment_sizes(size);
  }
  const auto save_map = [&](const Checkpoint& checkpoint, stored::Root::Map* out) {
    encode_head(checkpoint, nullptr, out->mutable_head());
    for (const uint64_t page : map_pages_.add(checkpoint.map)) out->add_pages(page);
  };

  database_.transaction(Database::Commit::durable, [&] {
    content_pages_.begin();
    map_pages_.begin();
    for (const uint64_t page : content_pages_.add(image.state.content)) root.add_content_pages(page);
    std::map<CheckpointId, uint32_t> indexes;
    for (const auto& [id, vm] : image.state.vms) {
      stored::Root::Vm* stored = root.add_vms();
      stored->set_id(number(id));
      stored->set_dirty(vm.dirty);
      if (vm.head) save_map(*vm.head, stored->mutable_head());
      for (const auto& [name, checkpoint] : vm.pins) {
        const auto [index, added] = indexes.try_emplace(checkpoint->id, static_cast<uint32_t>(indexes.size()));
        if (added) save_map(*checkpoint, root.add_checkpoints());
        stored::Root::Pin* pin = stored->add_pins();
        pin->set_name(name);
        pin->set_checkpoint(index->second);
      }
    }
    content_pages_.sweep();
    map_pages_.sweep();
    const std::string record = root.SerializeAsString();
    database_.execute("INSERT OR REPLACE INTO root VALUES (1, ?, ?)", checksum(bytes_of(record)), record);
  });
  content_pages_.committed();
  map_pages_.committed();
}

}  // namespace vmroam
