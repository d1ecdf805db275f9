#include "agent/upkeep/store_upkeep.hpp"

#include "common/log.hpp"

namespace vmroam {
namespace {

constexpr Duration kBusyTick = 200ms;
constexpr Duration kIdleTick = 1s;
constexpr Duration kUpkeepFailureDelay = 3s;
// However little has changed, the index is saved in the first quiet moment after so long.
constexpr Duration kIndexGap = 10min;
constexpr uint64_t kHashStepBytes = 32 * kMiB;

}  // namespace

StoreUpkeep::StoreUpkeep(Loop& loop, const Links& links, Store& store, HashIndex& hashes, Reserve& reserve,
                         const RetentionLimits& limits)
    : loop_(loop),
      links_(links),
      store_(store),
      hashes_(hashes),
      reserve_(reserve),
      compactor_(store, limits),
      last_change_(loop.now()),
      timer_(loop, [this] { step(); }) {
  // Until the log has an image, the index has nothing to stand in for it.
  if (compactor_.indexer().lacks_log_image()) attempt([&] { compactor_.indexer().save(); });
  timer_.after(kIdleTick);
}

void StoreUpkeep::check_index(std::function<void(const Outcome&, const Findings&)> done) {
  checks_.push_back(std::move(done));
  if (!busy_) timer_.soon();
}

void StoreUpkeep::run_checks() {
  busy_ = true;
  const auto findings = std::make_shared<Findings>();
  loop_.offload(
      Loop::Urgency::background, [this, findings] { *findings = compactor_.indexer().check(); },
      [this, findings, waiting = std::exchange(checks_, {})](const Outcome& error) {
        busy_ = false;
        timer_.soon();
        for (const auto& done : waiting) done(error, *findings);
      });
}

void StoreUpkeep::step() {
  if (!checks_.empty()) return run_checks();
  const Instant now = loop_.now();
  if (std::exchange(seen_changes_, store_.changes()) != seen_changes_) last_change_ = now;
  reserve_.review();
  // On a full disk a guest that keeps trying to write would never let it be quiet.
  const bool quiet = (now - last_change_ >= kQuietAfter - kIdleTick || reserve_.is_spent()) && now >= next_thorough_;
  if (compactor_.is_due(quiet)) return run([this, quiet] { compactor_.step(quiet); }, quiet);
  if (quiet && now >= next_index_ && compactor_.indexer().is_behind()) {
    next_index_ = now + kIndexGap;
    return run([this] { compactor_.save_index(); }, false);
  }

  const auto is_far = [](const Neighbour& peer) { return peer.link != LinkKind::lan; };
  if (now - last_change_ >= kIdleTick && !reserve_.is_spent() && hashes_.is_far_behind() &&
      std::ranges::any_of(links_.neighbours(VmId::none), is_far)) {
    return run([this] { hashes_.catch_up(kHashStepBytes); }, false);
  }
  timer_.after(now - last_change_ < kIdleTick ? kBusyTick : kIdleTick);
}

void StoreUpkeep::run(Task work, bool thorough) {
  busy_ = true;
  loop_.offload(Loop::Urgency::background, std::move(work),
                [this, thorough, began = loop_.now()](const Outcome& error) {
                  if (error && !failing_) log::warning("cannot tidy the store: {}", error->what());
                  failing_ = error.has_value();
                  busy_ = false;
                  // A desktop pauses every few seconds. Looking through a large store each time must not keep a core
                  // busy.
                  if (thorough && !compactor_.is_due(true))
                    next_thorough_ = loop_.now() + std::clamp<Duration>(20 * (loop_.now() - began), kIdleTick, 1min);
                  timer_.after(error ? kUpkeepFailureDelay : 0s);
                });
}

}  // namespace vmroam
