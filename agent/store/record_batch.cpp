#include "agent/store/record_batch.hpp"

namespace vmroam {

void RecordBatch::reserve(size_t bytes) {
  if (bytes + kBlockBytes <= capacity_) return;
  capacity_ = std::max(bytes + kBlockBytes, 2 * capacity_);
  auto larger = std::make_unique_for_overwrite<uint8_t[]>(capacity_);
  copy_bytes({bytes_.get(), size_}, {larger.get(), size_});
  bytes_ = std::move(larger);
}

void RecordBatch::add(RecordHeader header, ByteView data) {
  const size_t size = RecordCodec::size_for(header, data);
  reserve(size_ + size);
  headers_.push_back(RecordCodec::frame(header, data, {bytes_.get() + size_, size}));
  size_ += size;
}

ByteView RecordBatch::seal(const RecordCodec& codec, LogPosition position, LogPosition synced) {
  const ByteSpan all(bytes_.get(), round_up(position.offset + size_, kBlockBytes) - position.offset);
  size_t offset = 0;
  for (RecordHeader& header : headers_) {
    header.synced = synced;
    codec.seal(header, position + offset, all.subspan(offset, header.record_bytes()));
    offset += header.record_bytes();
  }
  clear_bytes(all.subspan(offset));
  return all;
}

BlockBatches::BlockBatches(RecordType type, VmId vm, std::vector<Piece> pieces, ByteView data, std::vector<bool> packs)
    : pieces_(std::move(pieces)), packs_(std::move(packs)), data_(data) {
  header_.type = type;
  header_.vm = vm;
  advance();
}

bool BlockBatches::advance() {
  batch_ = {};
  const size_t expected = std::min<size_t>(data_.size(), kMiB);
  batch_.reserve(expected + expected / 32 + 2 * sizeof header_);
  for (size_t taken = 0; taken < kMiB && next_ < pieces_.size();) {
    SectorRange& rest = pieces_[next_].range;
    const bool packs = header_.has_blocks() && packs_[next_];
    const Sector most = !header_.has_blocks() ? kAddressEnd : (packs ? kMaxPackedSectors : kMaxRecordSectors);
    header_.version = pieces_[next_].version;
    header_.range = rest.clipped_to({0, round_down(rest.start, most) + most});
    rest.start = header_.range.end;
    if (rest.empty()) ++next_;
    if (header_.range.empty()) continue;
    const ByteView part = data_.first(header_.has_blocks() ? header_.range.bytes() : 0);
    data_ = data_.subspan(part.size());
    taken += part.size();
    const std::optional<Bytes> packed = packs ? pack_blocks(part) : std::nullopt;
    batch_.add(header_, packed ? *packed : part);
  }
  return batch_.size_bytes() != 0;
}

}  // namespace vmroam
