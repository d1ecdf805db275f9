// The bytes of a log record: a header, then frames. A frame is some data and its 8-byte checksum. Block data is cut
// into frames on the 4 KiB grid of its VM; anything else into frames of 4 KiB, which are small enough to put a flipped
// bit right by trial. A packed record has its blocks under zstd, in one frame. docs/formats.md has the layout.
//
// Every checksum is mixed with the store's secret salt and with its own position in the log, so that neither stale
// bytes, nor a misdirected write, nor anything that a guest wrote can pass for a record.
#pragma once

#include <optional>

#include "common/model/checkpoint.hpp"

namespace vmroam {

constexpr uint16_t kLogVersion = 2;
constexpr uint32_t kRecordMagic = 0x4c52'4d56;  // "VMRL"
constexpr size_t kChecksumBytes = 8;
constexpr Sector kMaxRecordSectors = kMiB / kSectorBytes;
constexpr Sector kMaxPackedSectors = 256 * kKiB / kSectorBytes;

// A byte of the log. The first segment is number 1.
struct LogPosition {
  uint32_t segment = 0;
  uint32_t offset = 0;

  auto operator<=>(const LogPosition&) const = default;
  LogPosition operator+(size_t bytes) const { return {segment, offset + static_cast<uint32_t>(bytes)}; }
  // These convert to and from one number, which sorts in the same way.
  uint64_t packed() const { return uint64_t{segment} << 32 | offset; }
  static LogPosition unpack(uint64_t packed) {
    return {static_cast<uint32_t>(packed >> 32), static_cast<uint32_t>(packed)};
  }
};

enum class RecordType : uint16_t {
  begin = 1,   // It opens a segment; `range.start` is where the one before ended, and `vm` the store's salt.
  synced = 2,  // It carries nothing but its `synced` field.
  write = 3,   // It holds data written to a VM's head.
  zero = 4,    // It stands for zeroes written to a VM's head.
  fill = 5,    // It holds data of a version that exists already: fetched, or moved by compaction.
  change = 6,  // It holds a stored::Change.
  image = 7,   // It holds a part of the store's whole state, as log_image.hpp says.
};

// Returns the bytes that the data of `range` takes in the log, with its checksums, unless it is packed.
size_t framed_bytes(SectorRange range);

struct RecordHeader {
  uint32_t magic = kRecordMagic;
  uint16_t format = kLogVersion;
  RecordType type = RecordType::synced;
  uint64_t payload_bytes = 0;
  LogPosition synced;  // All before this was durable when the record was written.
  VmId vm = VmId::none;
  Version version;
  SectorRange range;
  uint64_t checksum = 0;

  bool has_blocks() const { return type == RecordType::write || type == RecordType::fill; }
  // A record of blocks is packed if it is shorter than they are.
  bool is_packed() const { return has_blocks() && payload_bytes < range.bytes(); }
  size_t record_bytes() const { return sizeof(RecordHeader) + payload_bytes; }
};
static_assert(sizeof(RecordHeader) == 72);

// Where a range's data is: in the record whose frames start at `frames`, from its sector `skip` on.
struct Location {
  LogPosition frames;
  uint32_t skip = 0;
  uint32_t record_sectors : 12 = 0;
  uint32_t packed_bytes : 20 = 0;  // This is the size of its one frame, if it is packed.

  // Returns where the data of the record at `position` begins.
  static Location of(const RecordHeader& header, LogPosition position);
  bool operator==(const Location&) const = default;
  Location advanced(Sector sectors) const {
    Location later = *this;
    later.skip += static_cast<uint32_t>(sectors);
    return later;
  }
  // These convert to and from the numbers that a map keeps.
  std::array<uint64_t, 5> columns() const {
    return {frames.segment, frames.offset, skip, record_sectors, packed_bytes};
  }
  static Location from_columns(const uint64_t* columns) {
    const auto at = [&](size_t index) { return static_cast<uint32_t>(columns[index]); };
    return {{at(0), at(1)}, at(2), at(3), at(4)};
  }
};

// The whole frames that must be read to get at `range`.
struct FrameSpan {
  FrameSpan(const Location& location, SectorRange range);

  SectorRange sectors;
  LogPosition position;
  size_t bytes;
  bool is_packed;
};

// Returns the data for a packed record of these blocks, or nothing if they would not be much smaller so.
std::optional<Bytes> pack_blocks(ByteView blocks);

// Encodes and checks the records of one store. `position` is always where the given bytes lie in the log. Safe on any
// thread.
class RecordCodec {
 public:
  explicit RecordCodec(uint64_t salt) : salt_(salt) {}

  // Returns the codec for the salt in a segment's first `bytes`, or nothing if they do not give it.
  static std::optional<RecordCodec> of_segment(ByteView bytes, uint32_t segment);
  uint64_t salt() const { return salt_; }

  // Returns the size of a record with this header and data. Blocks that are shorter than their range have been packed.
  static size_t size_for(const RecordHeader& header, ByteView data);
  // Writes a record into `out`, which must have size_for() bytes, and returns its header.
  RecordHeader encode(RecordHeader header, ByteView data, LogPosition position, ByteSpan out) const;
  // These are its two steps. The first writes the frames, and the second binds the record to this store and its
  // position.
  static RecordHeader frame(RecordHeader header, ByteView data, ByteSpan out);
  void seal(RecordHeader& header, LogPosition position, ByteSpan record) const;

  // Returns the header that starts `bytes`, or nothing unless it is sound and belongs at `position`. Throws if a newer
  // vmroam wrote it.
  std::optional<RecordHeader> decode_header(ByteView bytes, LogPosition position) const;
  // Returns the header that flipping one bit makes sound, if any. Use it only where a record should be.
  std::optional<RecordHeader> correct_header(ByteView bytes, LogPosition position) const;
  // Returns whether a record of blocks is all there, and each frame passes its checksum.
  bool blocks_are_intact(const RecordHeader& header, ByteView payload, LogPosition position) const;
  // Returns the data of a record that has no blocks, or nothing if it is damaged. It corrects one bit in each frame,
  // and then sets `corrected`.
  std::optional<Bytes> decode_data(const RecordHeader& header, ByteView payload, LogPosition position,
                                   bool& corrected) const;
  // Returns whether one frame passes its checksum.
  bool frame_is_intact(ByteView frame, LogPosition position) const;
  // Returns the XXH3 that the frame's data had when it was written.
  uint64_t hash_in(ByteView frame, LogPosition position) const;

  // Copies `range` out of `frames` into `out`, and appends to `damaged` the parts that fail their checksums.
  void unframe(const FrameSpan& span, ByteView frames, SectorRange range, ByteSpan out,
               std::vector<SectorRange>& damaged) const;

 private:
  uint64_t mask(LogPosition position) const;
  bool unpack(const FrameSpan& span, ByteView frame, SectorRange range, ByteSpan out) const;

  uint64_t salt_;
};

}  // namespace vmroam
