#include "agent/vault/points.hpp"

#include "agent/vault/vault.pb.h"
#include "common/text.hpp"
#include "common/wire/codec.hpp"

namespace vmroam::vault {
namespace {

// Decoded extents take several times the memory of encoded ones.
constexpr size_t kExtentsPerPart = 16384;

}  // namespace

std::string encode_point(const Point& point, const ExtentMap& map) {
  return encode_point(point, [&](const VisitPiece& visit) {
    map.visit_newer(point.base.sequence, kEverywhere, [&](const Extent& extent) {
      visit({extent.value, extent.range});
    });
  });
}

std::string encode_point(const Point& point, const std::function<void(const VisitPiece&)>& extents) {
  wire::VaultPoint stored;
  stored.set_vm(number(point.vm));
  stored.set_vm_name(point.vm_name);
  encode_head(point.head, nullptr, stored.mutable_head());
  encode(point.base, stored.mutable_base());
  stored.set_is_lasting(point.is_lasting);
  std::vector<Piece> part;
  const auto end_part = [&] { stored.add_extents(serialized<wire::Extents>(std::exchange(part, {}))); };
  extents([&](const Piece& piece) {
    if (piece.version.sequence > point.base.sequence) part.push_back(piece);
    if (part.size() == kExtentsPerPart) end_part();
  });
  end_part();
  return stored.SerializeAsString();
}

Point decode_point(std::string_view bytes, const VisitPiece& visit) {
  const auto stored = parse<wire::VaultPoint>(bytes, "a checkpoint");
  Point point{VmId{stored.vm()}, stored.vm_name(), {}, {}, stored.is_lasting()};
  const Outcome error = attempt([&] {
    point.head = decode_head(stored.head(), nullptr);
    point.base = decode(stored.base());
  });
  if (error || !is_valid_name(point.vm_name) ||
      (point.base && (point.base.sequence >= point.head.id.sequence || !point.head.extends(point.base))))
    fail_damaged("a checkpoint is malformed");
  Sector next = 0;
  for (int index = 0; visit && index < stored.extents_size(); ++index) {
    std::vector<Piece> pieces;
    const auto is_out_of_place = [&](const Piece& piece) {
      return piece.version.sequence > point.head.id.sequence ||
             piece.range.start < std::exchange(next, piece.range.end);
    };
    if (attempt([&] { pieces = decode(parse<wire::Extents>(stored.extents(index), "a map")); }) ||
        std::ranges::any_of(pieces, is_out_of_place))
      fail_damaged("the map of a checkpoint is malformed");
    for (const Piece& piece : pieces) visit(piece);
  }
  return point;
}

}  // namespace vmroam::vault
