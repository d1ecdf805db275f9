#include "agent/store/log_image.hpp"

#include <deque>

#include "agent/store/log_scan.hpp"
#include "agent/store/stored.pb.h"
#include "common/compression.hpp"
#include "common/wire/codec.hpp"

namespace vmroam {
namespace {

// A guest's write may have to wait for one.
constexpr size_t kImagePartBytes = kMiB;
constexpr uint32_t kLastPart = 2;

class ImageWriter final : public MapSaver {
 public:
  ImageWriter(LogPosition position, const std::function<void(const RecordHeader&, ByteView)>& append)
      : append_(append) {
    header_.type = RecordType::image;
    header_.range.start = position.packed();
  }

  void save(const ContentMap& map, stored::Tree& out) override {
    out.set_page(contents_);
    part_.add_contents()->set_number(contents_);
    map.tree().visit_unshared(ContentMap().tree(), {}, [&](const PackedRows& leaf, size_t) {
      stored::ImagePart::Content& content = *part_.add_contents();
      content.set_number(contents_);
      content.set_leaf(std::string(text_of(leaf.bytes())));
      return count(leaf.bytes().size()), true;
    });
    ++contents_;
  }

  void save(const ExtentMap& map, stored::Tree& out) override {
    out.set_page(maps_);
    for_each_part(map, std::exchange(last_map_, map), [&](const MapDifference& difference) {
      stored::ImagePart::Map& stored = *part_.add_maps();
      stored.set_number(maps_);
      encode(difference, stored.mutable_difference());
      count(stored.ByteSizeLong());
    });
    ++maps_;
  }

  void finish(stored::Root& root) {
    part_.mutable_root()->Swap(&root);
    header_.version.writer.epoch = kLastPart;
    flush();
  }

 private:
  void count(size_t bytes) {
    if ((part_bytes_ += bytes) >= kImagePartBytes) flush();
  }

  void flush() {
    const std::string plain = std::exchange(part_, {}).SerializeAsString();
    const Bytes packed = compress(bytes_of(plain), 1);
    header_.range.end = plain.size();
    append_(header_, packed);
    ++header_.version.sequence;
    part_bytes_ = 0;
  }

  const std::function<void(const RecordHeader&, ByteView)>& append_;
  RecordHeader header_;
  stored::ImagePart part_;
  uint64_t part_bytes_ = 0;
  uint32_t contents_ = 0;
  uint32_t maps_ = 0;
  ExtentMap last_map_;
};

// Returns the map of that number, which is the last of `maps` or else begins as `next`.
template <class Map>
Map& map_in_the_making(std::vector<Map>& maps, uint32_t number, const Map& next) {
  if (number == maps.size()) maps.push_back(Map(next));
  if (number + size_t{1} != maps.size()) fail_damaged("an image in the log is damaged");
  return maps.back();
}

void add_leaf(std::string_view bytes, ContentMap& map) {
  if (bytes.empty()) return;
  const PackedRows leaf(bytes_of(bytes));
  if (leaf.columns() != ContentMap::kColumns) fail_damaged("an image in the log is damaged");
  for (size_t index = 0; index < leaf.size(); ++index) {
    const ContentMap::Entry entry = ContentMap::entry_in(leaf, index);
    map.assign(entry.range, entry.value, entry.space);
  }
}

StoreImage decode_image(const std::deque<FoundRecord>& parts) {
  NumberedMaps numbered;
  stored::ImagePart part;
  for (const FoundRecord& record : parts) {
    Bytes plain(std::min<uint64_t>(record.header.range.end, INT32_MAX));
    decompress(record.data, plain);
    part = parse<stored::ImagePart>(text_of(plain), "an image in the log");
    for (const stored::ImagePart::Content& content : part.contents())
      add_leaf(content.leaf(), map_in_the_making(numbered.contents, content.number(), {}));
    for (const stored::ImagePart::Map& map : part.maps()) {
      decode_difference(map.difference())
          .apply_to(map_in_the_making(numbered.maps, map.number(),
                                      numbered.maps.empty() ? ExtentMap() : numbered.maps.back()));
    }
  }
  return decode_root(part.root(), numbered);
}

std::optional<RecordCodec> codec_of_log(FileSystem& files, const std::string& directory,
                                        const std::vector<uint32_t>& segments) {
  for (auto it = segments.rbegin(); it != segments.rend(); ++it) {
    std::array<uint8_t, sizeof(RecordHeader)> begin{};
    attempt([&] { files.open(segment_path(directory, *it), FileSystem::IfMissing::fail)->read(0, begin); });
    if (const std::optional<RecordCodec> codec = RecordCodec::of_segment(begin, *it)) return codec;
  }
  return std::nullopt;
}

}  // namespace

void write_log_image(StoreImage image, const std::function<void(const RecordHeader&, ByteView)>& append) {
  image.tidiness = {};
  ImageWriter writer(image.position, append);
  stored::Root root;
  encode_root(image, writer, root);
  writer.finish(root);
}

std::optional<LogPosition> completed_image(const RecordHeader& header) {
  if (header.type != RecordType::image || header.version.writer.epoch != kLastPart) return std::nullopt;
  return LogPosition::unpack(header.range.start);
}

std::optional<StoreImage> read_log_image(FileSystem& files, const std::string& directory) {
  const std::vector<uint32_t> segments = list_segments(files, directory);
  const std::optional<RecordCodec> codec = codec_of_log(files, directory, segments);
  std::deque<FoundRecord> parts;  // the end of an image, as far back as we have come
  for (auto segment = segments.rbegin(); codec && segment != segments.rend(); ++segment) {
    std::vector<FoundRecord> found;
    scan_segment(files, directory, *codec, {*segment, 0}, found);
    for (auto record = found.rbegin(); record != found.rend(); ++record) {
      const RecordHeader header = record->header;
      if (header.type != RecordType::image || !record->intact) continue;
      if (completed_image(header) ||
          (!parts.empty() && (header.range.start != parts.front().header.range.start ||
                              header.version.sequence + 1 != parts.front().header.version.sequence)))
        parts.clear();
      if (parts.empty() && !completed_image(header)) continue;
      parts.push_front(std::move(*record));
      if (header.version.sequence == 0) return decode_image(parts);
    }
  }
  return std::nullopt;
}

}  // namespace vmroam
