#include "agent/replication/scrub.hpp"

#include "common/log.hpp"
#include "common/units.hpp"

namespace vmroam {
namespace {

constexpr uint64_t kStepBytes = 4 * kMiB;
constexpr Duration kStepGap = 1s;
constexpr Duration kFirstPassAfter = 30min;

}  // namespace

std::vector<Piece> find_damage(Store& store, const std::vector<Piece>& pieces) {
  PieceSet bad;
  for (const Piece& piece : pieces) bad.assign(piece.range, {}, piece.version);
  const auto excuse = [&](const std::vector<Piece>& fine) {
    for (const Piece& piece : fine) bad.erase(piece.range, piece.version);
  };
  Bytes data;
  // What comes or goes meanwhile is absent at one of these two moments.
  excuse(store.absent(pieces));
  excuse(store.read_pieces(pieces, data));
  excuse(store.absent(pieces));
  return pieces_in(bad);
}

Scrub::Scrub(Replication& replication)
    : replication_(replication), services_(replication.services()), alarm_(services_.loop, [this] { step(); }) {
  follow_config();
}

void Scrub::follow_config() {
  if (services_.config.scrub_every > 0s && !reading_)
    alarm_.after(std::min(services_.config.scrub_every, kFirstPassAfter));
}

void Scrub::step() {
  const ContentMap content = services_.store.content();
  if (services_.config.scrub_every == 0s) return;
  if (bytes_left_ == 0) {
    bytes_left_ = content.bytes();
    uint64_t skip = services_.loop.random() % (content.size() + 1);
    content.visit_all([&](const ContentMap::Entry& entry) {
      next_ = {entry.space, entry.range};
      return skip-- > 0;
    });
  }
  std::vector<Piece> pieces;
  uint64_t bytes = 0;
  const Piece from = std::exchange(next_, {});
  content.visit_from(from.version, from.range.start, [&](const ContentMap::Entry& entry) {
    if (bytes >= kStepBytes) {
      next_ = {entry.space, entry.range};
      return false;
    }
    pieces.push_back({entry.space, entry.range});
    bytes += entry.range.bytes();
    return true;
  });
  bytes_left_ -= content.empty() ? bytes_left_ : std::min(bytes_left_, bytes);

  reading_ = true;
  const auto damaged = std::make_shared<std::vector<Piece>>();
  services_.loop.offload(
      Loop::Urgency::background, [this, pieces, damaged] { *damaged = find_damage(services_.store, pieces); },
      [this, damaged](const Outcome&) {
        reading_ = false;
        alarm_.after(bytes_left_ == 0 ? services_.config.scrub_every : kStepGap);
        if (!damaged->empty()) mend(*damaged);
      });
}

void Scrub::mend(const std::vector<Piece>& damaged) {
  for (const VmRecord* record : services_.catalog.vms()) {
    PieceSet used;
    for (const auto& [name, checkpoint] : services_.store.pins(record->id)) {
      for (const Piece& piece : damaged) {
        checkpoint->map.visit(piece.range, [&](const Extent& extent) {
          if (extent.value == piece.version) used.assign(extent.range, {}, extent.value);
        });
      }
    }
    if (used.empty()) continue;
    log::warning("{} of {} is damaged on this machine, and is being fetched again", format_size(used.bytes()),
                 record->name);
    replication_.repair(record->id, pieces_in(used), interest_, [](const Outcome&) {});
  }
}

}  // namespace vmroam
