#include "agent/vault/packs.hpp"

#include "agent/vault/vault.pb.h"
#include "common/wire/codec.hpp"

namespace vmroam::vault {
namespace {

constexpr uint64_t kMaxPackBytes = 128 * kMiB;
constexpr uint64_t kUsualIndexBytes = 32 * kKiB;

[[noreturn]] void fail_malformed_index(ObjectId pack) {
  fail_damaged("the index of {} is damaged", ObjectName{Kind::pack, pack}.path());
}

}  // namespace

Pack::Frame Pack::frame(uint32_t index) const {
  invariant(index < frames(), "a pack has the frame");
  const auto run = std::ranges::upper_bound(runs_, index, {}, &Run::end_frame);
  const Run before = run == runs_.begin() ? Run() : *std::prev(run);
  const uint32_t count = run->end_frame - before.end_frame;
  const uint32_t bytes = (run->end_offset - before.end_offset) / count;
  const uint32_t sectors = (run->end_sector - before.end_sector) / count;
  const uint32_t offset = before.end_offset + (index - before.end_frame) * bytes;
  const uint32_t sector = before.end_sector + (index - before.end_frame) * sectors;
  return {offset, offset + bytes, sector, sector + sectors};
}

uint32_t Pack::frame_with(uint32_t sector) const {
  const auto run = std::ranges::upper_bound(runs_, sector, {}, &Run::end_sector);
  if (run == runs_.end()) return frames();
  const Run before = run == runs_.begin() ? Run() : *std::prev(run);
  return before.end_frame +
         (sector - before.end_sector) / ((run->end_sector - before.end_sector) / (run->end_frame - before.end_frame));
}

uint32_t Pack::frames_for(uint32_t first, uint64_t data_bytes) const {
  return std::max(frame_with(frame(first).sector + static_cast<uint32_t>(data_bytes / kSectorBytes)) - first, 1U);
}

void Pack::add_frame(uint32_t bytes, uint32_t sectors) {
  const Frame last = runs_.empty() ? Frame() : frame(frames() - 1);
  const Run next{frames() + 1, last.end_offset + bytes, last.end_sector + sectors};
  if (!runs_.empty() && last.end_offset - last.offset == bytes && last.end_sector - last.sector == sectors)
    runs_.pop_back();
  runs_.push_back(next);
}

std::pair<PackPtr, std::vector<Piece>> PackIndex::decode() const {
  const auto stored = parse<wire::PackIndex>(bytes, "the index of a pack");
  Pack decoded(ObjectId{stored.pack()}, KeyId{stored.key()}, pack_bytes);
  if (decoded.id != pack || stored.frame_bytes().empty() || stored.frame_bytes_size() != stored.frame_sectors_size())
    fail_malformed_index(pack);
  if (stored.holder() != 0) decoded.holder = ObjectId{stored.holder()};
  const uint64_t holder_bytes = decoded.is_overlay() ? kMaxPackBytes : pack_bytes;
  uint64_t offset = 0;
  uint64_t data = 0;
  for (int index = 0; index < stored.frame_bytes_size(); ++index) {
    const uint64_t frame_data = stored.frame_sectors(index) * kSectorBytes;
    offset += stored.frame_bytes(index);
    data += frame_data;
    if (frame_data == 0 || frame_data > kFrameBytes || stored.frame_bytes(index) == 0 || offset >= holder_bytes ||
        std::max(pack_bytes, data) > kMaxPackBytes)
      fail_malformed_index(pack);
    decoded.add_frame(stored.frame_bytes(index), stored.frame_sectors(index));
  }
  std::vector<Piece> pieces;
  const auto is_sound = [&](const Piece& piece) { return piece.range.bytes() <= data; };
  if (attempt([&] { pieces = vmroam::decode(stored.pieces()); }) || !std::ranges::all_of(pieces, is_sound) ||
      bytes_in(pieces) != data)
    fail_malformed_index(pack);
  return {std::make_shared<const Pack>(std::move(decoded)), std::move(pieces)};
}

std::string encode_indexes(const std::vector<PackIndex>& indexes) {
  wire::PackIndexes stored;
  for (const PackIndex& index : indexes) {
    wire::PackIndexes::Copy& copy = *stored.add_copies();
    copy.set_pack(number(index.pack));
    copy.set_size_bytes(index.pack_bytes);
    copy.set_index(index.bytes);
  }
  return stored.SerializeAsString();
}

std::vector<PackIndex> decode_indexes(std::string_view bytes) {
  auto stored = parse<wire::PackIndexes>(bytes, "an index");
  std::vector<PackIndex> indexes;
  for (wire::PackIndexes::Copy& copy : *stored.mutable_copies())
    indexes.push_back({ObjectId{copy.pack()}, copy.size_bytes(), std::move(*copy.mutable_index())});
  return indexes;
}

std::optional<PackIndex> read_own_index(Objects& objects, ObjectId pack, uint64_t size_bytes) {
  const ObjectName name{Kind::pack, pack};
  uint32_t length = 0;
  if (size_bytes <= sizeof length || size_bytes > kMaxPackBytes) fail_malformed_index(pack);
  for (uint64_t wanted = std::min(size_bytes, kUsualIndexBytes);; wanted = length + sizeof length) {
    const std::optional<Bytes> tail = objects.get(name, size_bytes - wanted, wanted);
    if (!tail) return std::nullopt;
    if (tail->size() != wanted) fail_malformed_index(pack);
    const bool is_second_try = length != 0;
    copy_bytes(ByteView(*tail).last(sizeof length), writable_memory_of(length));
    if (length + sizeof length <= wanted)
      return PackIndex{pack, size_bytes,
                       objects.open(name, ByteView(*tail).last(length + sizeof length).first(length))};
    if (is_second_try || length + sizeof length > size_bytes) fail_malformed_index(pack);
  }
}

std::optional<std::vector<Bytes>> read_frames(Objects& objects, const Pack& pack, uint32_t first, uint32_t count) {
  const uint32_t start = pack.frame(first).offset;
  const std::optional<Bytes> sealed =
      objects.get(pack.holder_name(), start, pack.frame(first + count - 1).end_offset - start);
  if (!sealed) return std::nullopt;
  std::vector<Bytes> frames;
  for (uint32_t index = first; index < first + count; ++index) {
    const Pack::Frame frame = pack.frame(index);
    Bytes& data = frames.emplace_back(frame.data_bytes());
    if (frame.end_offset - start > sealed->size() ||
        !objects.open_frame(pack.holder, index, pack.key,
                            ByteView(*sealed).subspan(frame.offset - start, frame.end_offset - frame.offset), data))
      data.clear();
  }
  return frames;
}

}  // namespace vmroam::vault
