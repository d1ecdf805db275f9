// Records that go into the log with one write. Copying and checksumming their data needs no lock, since only sealing
// them depends on where they will lie.
#pragma once

#include <memory>

#include "agent/store/record.hpp"

namespace vmroam {

class RecordBatch {
 public:
  // Adds a record. Blocks that are shorter than their range have been packed.
  void add(RecordHeader header, ByteView data);
  // Makes room for records of so many bytes in all.
  void reserve(size_t bytes);
  size_t size_bytes() const { return size_; }
  // Their versions may be changed until they are sealed.
  std::vector<RecordHeader>& headers() { return headers_; }

  // Makes the records fit for `position`, once. Returns them, with zeroes up to the end of the log's page.
  ByteView seal(const RecordCodec& codec, LogPosition position, LogPosition synced);

 private:
  std::vector<RecordHeader> headers_;
  std::unique_ptr<uint8_t[]> bytes_;  // A vector would clear them first.
  size_t capacity_ = 0;
  size_t size_ = 0;
};

// Cuts pieces into records of blocks, and those into batches of about a MiB.
class BlockBatches {
 public:
  // `data` is that of the pieces, in order, unless they are zeroes. It must outlive this. `packs` says for each piece
  // whether to try packing it. The first batch is made at once.
  BlockBatches(RecordType type, VmId vm, std::vector<Piece> pieces, ByteView data, std::vector<bool> packs);

  RecordBatch& batch() { return batch_; }
  // Makes the next batch, or returns false if there is none.
  bool advance();

 private:
  RecordHeader header_;
  std::vector<Piece> pieces_;
  const std::vector<bool> packs_;
  size_t next_ = 0;
  ByteView data_;
  RecordBatch batch_;
};

}  // namespace vmroam
