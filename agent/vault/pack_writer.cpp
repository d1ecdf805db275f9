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
constexpr size_t kOverlaysAtOnce = 8;

Piece unnamed(Sector start, Sector end) { return {zeroes_at(1), {start, end}}; }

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

void PackWriter::add_unnamed(ByteView data) {
  const Sector start = pack_.sectors() + frame_.size() / kSectorBytes;
  add(unnamed(start, start + data.size() / kSectorBytes), data);
}

void PackWriter::add_overlay(const Pack& holder, const std::map<uint32_t, Piece>& pieces) {
  std::vector<Piece> all;
  Sector next = 0;
  for (const auto& [sector, piece] : pieces) {
    if (next < sector) all.push_back(unnamed(next, sector));
    all.push_back(piece);
    next = sector + piece.range.sectors();
  }
  if (next < holder.sectors()) all.push_back(unnamed(next, holder.sectors()));
  Pack overlay = holder;
  overlay.id = objects_.new_name(Kind::pack).id;
  store(overlay, all, {});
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
  end_frame();
  if (pack_.frames() != 0) store(std::exchange(pack_, {}), std::exchange(pieces_, {}), std::exchange(sealed_, {}));
}

// `sealed` has the pack's frames, unless it is an overlay.
void PackWriter::store(const Pack& pack, const std::vector<Piece>& pieces, Bytes sealed) {
  wire::PackIndex stored;
  stored.set_pack(number(pack.id));
  stored.set_key(number(pack.key));
  if (pack.is_overlay()) stored.set_holder(number(pack.holder));
  for (uint32_t index = 0; index < pack.frames(); ++index) {
    const Pack::Frame frame = pack.frame(index);
    stored.add_frame_bytes(frame.end_offset - frame.offset);
    stored.add_frame_sectors(frame.end_sector - frame.sector);
  }
  encode(pieces, stored.mutable_pieces());
  std::string index = stored.SerializeAsString();
  const Bytes sealed_index = objects_.seal(pack.name(), index);
  const auto length = static_cast<uint32_t>(sealed_index.size());
  for (const ByteView part : {ByteView(sealed_index), memory_of(length)})
    sealed.insert(sealed.end(), part.begin(), part.end());
  await_puts(pack.is_overlay() ? kOverlaysAtOnce : 0);
  indexes_.push_back({pack.id, sealed.size(), std::move(index)});
  putting_.push_back(session_.begin_put(pack.name(), std::move(sealed)));
}

void PackWriter::await_puts(size_t most) {
  for (; putting_.size() > most; putting_.pop_front()) putting_.front()();
}

std::optional<ObjectName> PackWriter::write_index() {
  await_puts(0);
  if (indexes_.empty()) return std::nullopt;
  return objects_.write(Kind::index, encode_indexes(std::exchange(indexes_, {})));
}

std::optional<ObjectName> PackWriter::finish() {
  end_pack();
  return write_index();
}

}  // namespace vmroam::vault
