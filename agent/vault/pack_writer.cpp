#include "agent/vault/pack_writer.hpp"

#include "agent/vault/vault.pb.h"
#include "common/compression.hpp"
#include "common/wire/codec.hpp"

namespace vmroam::vault {
namespace {

// However well it compresses, a pack holds only so many times its size.
constexpr uint64_t kMaxCompression = 4;
constexpr int kFrameZstdLevel = 3;
// A miss fetches a whole frame. Data that hardly compresses gains nothing from a large one.
constexpr size_t kSmallFrameBytes = 8 * kKiB;

}  // namespace

void PackWriter::add(Piece piece, ByteView data) {
  while (!data.empty()) {
    const ByteView part = data.first(std::min<size_t>(data.size(), limits_.frame_bytes - frame_.size()));
    const Sector end = piece.range.start + part.size() / kSectorBytes;
    append_piece(pieces_, {piece.version, {piece.range.start, end}});
    frame_.insert(frame_.end(), part.begin(), part.end());
    piece.range.start = end;
    data = data.subspan(part.size());
    if (frame_.size() < limits_.frame_bytes) continue;
    end_frame();
    if (sealed_.size() >= limits_.pack_bytes || pack_.sectors() * kSectorBytes >= kMaxCompression * limits_.pack_bytes)
      end_pack();
  }
}

void PackWriter::end_frame() {
  if (frame_.empty()) return;
  if (pack_.frames() == 0) {
    pack_ = {objects_.new_name(Kind::pack).id, objects_.writing_key(), 0};
    sealed_.reserve(limits_.pack_bytes + limits_.pack_bytes / 8);
  }
  const auto add_frame = [&](ByteView packed, size_t data_bytes) {
    const size_t start = sealed_.size();
    objects_.seal_frame(pack_.id, pack_.frames(), pack_.key, packed, sealed_);
    pack_.add_frame(static_cast<uint32_t>(sealed_.size() - start), static_cast<uint32_t>(data_bytes / kSectorBytes));
  };
  if (const Bytes packed = compress(frame_, kFrameZstdLevel); packed.size() < frame_.size() / 8 * 7) {
    add_frame(packed, frame_.size());
  } else {
    for (ByteView rest = frame_; !rest.empty(); rest = rest.subspan(std::min(rest.size(), kSmallFrameBytes))) {
      const ByteView part = rest.first(std::min(rest.size(), kSmallFrameBytes));
      add_frame(compress(part, 1), part.size());
    }
  }
  frame_.clear();
}

void PackWriter::end_pack() {
  if (pack_.frames() == 0) return;
  wire::PackIndex stored;
  stored.set_pack(number(pack_.id));
  stored.set_key(number(pack_.key));
  for (uint32_t index = 0; index < pack_.frames(); ++index) {
    const Pack::Frame frame = pack_.frame(index);
    stored.add_frame_bytes(frame.end_offset - frame.offset);
    stored.add_frame_sectors(frame.end_sector - frame.sector);
  }
  encode(std::exchange(pieces_, {}), stored.mutable_pieces());
  std::string index = stored.SerializeAsString();
  const Bytes sealed_index = objects_.seal(pack_.name(), index);
  const auto length = static_cast<uint32_t>(sealed_index.size());
  for (const ByteView part : {ByteView(sealed_index), memory_of(length)})
    sealed_.insert(sealed_.end(), part.begin(), part.end());
  await_put();
  indexes_.push_back({pack_.id, sealed_.size(), std::move(index)});
  putting_ = session_.begin_put(pack_.name(), std::exchange(sealed_, {}));
  pack_ = {};
}

void PackWriter::await_put() {
  if (putting_) std::exchange(putting_, nullptr)();
}

std::optional<ObjectName> PackWriter::write_index() {
  await_put();
  if (indexes_.empty()) return std::nullopt;
  return objects_.write(Kind::index, encode_indexes(std::exchange(indexes_, {})));
}

std::optional<ObjectName> PackWriter::finish() {
  end_frame();
  end_pack();
  return write_index();
}

}  // namespace vmroam::vault
