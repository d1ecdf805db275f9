#include "agent/store/log_image.hpp"

#include <deque>

#include "agent/store/log_scan.hpp"
#include "agent/store/stored.pb.h"
#include "common/compression.hpp"
#include "common/db/page_table.hpp"
#include "common/wire/codec.hpp"

namespace vmroam {
namespace {

// A guest's write may have to wait for one.
constexpr size_t kImagePartBytes = kMiB;

class ImageWriter {
 public:
  ImageWriter(LogPosition position, const std::function<void(const RecordHeader&, ByteView)>& append)
      : append_(append) {
    header_.type = RecordType::image;
    header_.range.start = position.packed();
  }

  template <class Map>
  PageIds add(const Map& map) {
    constexpr bool kIsContent = std::is_same_v<Map, ContentMap>;
    std::unordered_map<uint64_t, uint64_t>& known = kIsContent ? content_ids_ : map_ids_;
    PageIds ids;
    map.visit_leaves([&](const typename Map::Leaf& leaf) {
      const auto [entry, is_new] = known.try_emplace(leaf.serial, known.size());
      ids.push_back(entry->second);
      if (!is_new) return;
      *(kIsContent ? part_.add_content_pages() : part_.add_map_pages()) = text_of(page_of(leaf));
      if ((part_bytes_ += page_of(leaf).size()) >= kImagePartBytes) flush();
    });
    return ids;
  }

  void finish(stored::Root& root) {
    part_.mutable_root()->Swap(&root);
    header_.version.writer.epoch = 1;
    flush();
  }

 private:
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
  std::unordered_map<uint64_t, uint64_t> content_ids_, map_ids_;  // by the leaves' serials
};

template <class Map>
struct ImagePages {
  std::vector<std::shared_ptr<typename Map::Leaf>> leaves;

  Map operator()(const PageIds& ids) const {
    Map map;
    for (const uint64_t id : ids) map.append_leaf(leaves.at(id));
    return map;
  }
};

StoreImage decode_image(const std::deque<FoundRecord>& parts) {
  ImagePages<ContentMap> content;
  ImagePages<ExtentMap> maps;
  stored::ImagePart part;
  for (const FoundRecord& record : parts) {
    Bytes plain(std::min<uint64_t>(record.header.range.end, INT32_MAX));
    decompress(record.data, plain);
    part = parse<stored::ImagePart>(text_of(plain), "an image in the log");
    for (const std::string& page : part.content_pages()) content.leaves.push_back(leaf_of_page<ContentMap>(page));
    for (const std::string& page : part.map_pages()) maps.leaves.push_back(leaf_of_page<ExtentMap>(page));
  }
  return decode_root(part.root(), std::cref(content), std::cref(maps));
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

void write_log_image(const StoreImage& image, const std::function<void(const RecordHeader&, ByteView)>& append) {
  ImageWriter writer(image.position, append);
  stored::Root root;
  const auto add = [&](const auto& map) { return writer.add(map); };
  encode_root(image, add, add, root);
  writer.finish(root);
}

std::optional<LogPosition> completed_image(const RecordHeader& header) {
  if (header.type != RecordType::image || header.version.writer.epoch == 0) return std::nullopt;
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
