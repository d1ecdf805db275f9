#include "agent/replication/protection.hpp"

namespace vmroam {

Protection::Protection(const Services& services, Replica& replica)
    : services_(services), replica_(replica), timer_(services.loop, [this] { step(); }) {
  replica.changed.connect([this] { wake(); });
}

void Protection::await(Task done) {
  const auto waiter = std::make_shared<Waiter>(Waiter{services_.loop.now() + kTimeout, std::nullopt, std::move(done)});
  waiters_.push_back(waiter);
  replica_.checkpoint([this, waiter](const Outcome& error, const Mark& mark) {
    if (!error) waiter->mark = mark;
    wake();
  });
  wake();
}

void Protection::step() {
  const Instant now = services_.loop.now();
  const VmRecord* record = services_.catalog.vm(replica_.vm());
  const bool wanted = record != nullptr && record->settings.peer_protection && services_.store.has_head(record->id);
  std::optional<Mark> safe;  // nothing if there is no LAN peer
  for (const Neighbour& peer : services_.links.neighbours(replica_.vm())) {
    if (peer.link != LinkKind::lan || services_.catalog.is_cache(peer.id)) continue;
    if (!safe) safe.emplace();
    if (peer.report != nullptr && peer.report->complete.newer_than(*safe)) safe = peer.report->complete;
  }
  const auto is_safe = [&](const Mark& mark) { return safe && !mark.newer_than(*safe); };

  while (!waiters_.empty() && waiters_.front()->mark && is_safe(*waiters_.front()->mark)) {
    waiters_.front()->done();
    waiters_.pop_front();
  }
  if (now >= recent_until_ || !fallen_back_) {
    recent_ = mark_of(replica_.durable_latest());
    recent_until_ = now + 1s;
  }
  const bool too_slow = !waiters_.empty() && now >= waiters_.front()->deadline;
  // A peer that was too slow must show new progress before we wait for it again.
  if (too_slow) recent_ = waiters_.back()->mark.value_or(recent_);
  fallen_back_ = wanted && (!safe || too_slow || (fallen_back_ && !is_safe(recent_)));

  *in_force_ = wanted && !fallen_back_;
  replica_.announce(&Report::unprotected, fallen_back_);
  if (!*in_force_) {
    for (const std::shared_ptr<Waiter>& waiter : std::exchange(waiters_, {})) waiter->done();
  }
  if (!waiters_.empty()) timer_.at(waiters_.front()->deadline);
}

}  // namespace vmroam
