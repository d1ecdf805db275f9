#include "agent/upkeep/scrub.hpp"

namespace vmroam {
namespace {

constexpr uint64_t kStepBytes = 4 * kMiB;
constexpr Duration kStepGap = 1s;
constexpr Duration kFirstPassAfter = 30min;

}  // namespace

Scrub::Scrub(Loop& loop, const Config& config, Store& store, Replication& replication)
    : loop_(loop), config_(config), store_(store), replication_(replication), timer_(loop_, [this] { step(); }) {
  follow_config();
}

void Scrub::follow_config() {
  if (config_.scrub_every > 0s && !reading_) timer_.after(std::min(config_.scrub_every, kFirstPassAfter));
}

void Scrub::step() {
  const ContentMap content = store_.content();
  if (config_.scrub_every == 0s) return;
  const bool is_first = bytes_left_ == 0;
  if (is_first) {
    bytes_left_ = content.bytes();
    const ContentMap::Entry entry = content.empty() ? ContentMap::Entry() : content.any_entry(loop_.random());
    next_ = {entry.space, entry.range};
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
  const auto good = std::make_shared<std::vector<Piece>>();
  const auto work = [&store = store_, pieces, is_first, good] {
    if (is_first) *good = store.reread_damaged();
    store.check(pieces);
  };
  loop_.offload(Loop::Urgency::background, work, [this, is_first, good](const Outcome&) {
    reading_ = false;
    timer_.after(bytes_left_ == 0 ? config_.scrub_every : kStepGap);
    replication_.note_recovered(*good);
    if (is_first) pass_began();
  });
}

}  // namespace vmroam
