#include "agent/guests/warmer.hpp"

#include "agent/memory/mirror_receiver.hpp"
#include "agent/memory/page_flow.hpp"
#include "common/log.hpp"
#include "common/os/event_loop.hpp"

namespace vmroam {
namespace {

constexpr Duration kWarmerTick = 2s;
// What a guest has in memory while it boots is soon gone.
constexpr Duration kFirstRoundAfter = 10s;
constexpr Duration kLeastLookGap = 8s;
constexpr Duration kLeastRetryGap = 20s;
// A cache of pages forgets, so now and then every page is offered again.
constexpr Duration kThoroughGap = 1h;
constexpr Duration kSenderSilence = 5min;

}  // namespace

Warmer::Warmer(const CoreApi& api, Host& host, VmLocks& locks, PageStores& pages)
    : fleet_(api),
      machine_(api),
      runs_(api),
      vms_(api),
      host_(host),
      locks_(locks),
      pages_(pages),
      ticker_(kWarmerTick, [this] { attempt([&] { tick(); }); }) {}

std::map<MachineId, WallTime> Warmer::warmed(VmId vm) const {
  const Lock lock(mutex_);
  const auto found = warmed_.find(vm);
  return found == warmed_.end() ? std::map<MachineId, WallTime>() : found->second;
}

void Warmer::tick() {
  const std::vector<VmId> guests = runs_.guests();
  std::erase_if(sources_, [&](const auto& source) { return std::ranges::count(guests, source.first) == 0; });
  for (const VmId vm : guests) {
    if (const Outcome error = attempt([&] { consider(vm); })) log::debug("no warm memory: {}", error->what());
  }
  pages_.known().cache.give_way();
  if (pages_.mirrors().is_unused()) return;
  const std::vector<VmId> vms = vms_.ids();
  pages_.mirrors().tidy(vms);
  const Task require_loop = [&] { runs_.guests(); };
  pages_.finish_slow_loads(require_loop);
  if (!machine_.config().warm_memory) return;
  // A machine that has just been switched on reads its mirror while the person sits down.
  for (const VmId vm : vms) {
    if (runs_.host_of_guest(vm) != MachineId::none) pages_.mirrors().keep_loaded(vm, require_loop);
  }
}

void Warmer::consider(VmId vm) {
  const std::optional<Run> run = runs_.run_of(vm);
  if (!run) return;
  const Instant now = real_now();
  Source& source = sources_[vm];
  if (source.run != run->group) {
    source = {run->group, now + kFirstRoundAfter, {}, {}, {}};
    const Lock lock(mutex_);
    warmed_.erase(vm);
  }
  std::vector<Neighbour> peers = runs_.peers_to_warm(vm);
  for (auto& [id, target] : source.targets)
    target.is_in_line = target.is_in_line && std::ranges::count(peers, id, &Neighbour::id) != 0;
  std::erase_if(peers, [&](const Neighbour& peer) { return now < source.targets[peer.id].next_try; });
  if (peers.empty() || now < source.next_look) return;

  source.next_look = now + kLeastLookGap;
  const GuestPages pages(vm, *run, host_, locks_);
  const auto is_behind = [&](const Neighbour& peer) { return !source.targets[peer.id].is_in_line; };
  std::partition(peers.begin(), peers.end(), is_behind);
  const bool is_due = is_behind(peers.back()) || look(source, pages);
  if (is_due || is_behind(peers.front())) send_round(vm, source, pages, peers, is_due);
}

// Returns whether a round is due.
bool Warmer::look(Source& source, const GuestPages& pages) {
  const Instant began = real_now();
  source.sample.begin();
  pages.visit_every(PageSample::kStride, std::bind_front(&PageSample::add, &source.sample),
                    std::bind_front(&PageSample::has, &source.sample));
  const Warming::Look look = source.sample.end_look();
  const Duration max_lag = machine_.config().max_lag;
  // Looking takes at most a hundredth of a core, unless the user asks for less lag than that allows.
  source.next_look = real_now() + std::max(kLeastLookGap, std::min(100 * (real_now() - began), max_lag));
  log::debug("memory: {} KiB changed, {} KiB lately; {} ms", look.changed_bytes / kKiB, look.moving_bytes / kKiB,
             (real_now() - began) / 1ms);
  return source.warming.is_due(real_now(), look, max_lag);
}

// The peers that are behind come first. Unless a round is due, the others take part only if one of those has a mirror.
void Warmer::send_round(VmId vm, Source& source, const GuestPages& pages, const std::vector<Neighbour>& peers,
                        bool is_due) {
  const WallTime began = real_wall_time();
  std::map<MachineId, MirrorRound::Result> results;
  std::optional<MirrorRound> round;
  const Task require_wanted = [&] {
    if (runs_.peers_to_warm(vm).empty()) fail("it is no longer wanted");
  };
  if (Mirrors::Lease lease =
          pages_.mirrors().lease(vm, mirror_pages_for(pages.memory_bytes()), std::nullopt, require_wanted))
    round.emplace(vm, std::move(lease), [&](MachineId peer) { return runs_.may_warm(vm, peer); });

  std::vector<MachineId> without_mirror;
  for (const Neighbour& peer : peers) {
    if (!is_due && source.targets[peer.id].is_in_line) break;
    results[peer.id].error = attempt([&] {
      const bool has_mirror =
          round && round->invite(fleet_.open_channel(peer.id, BulkMessages::TrafficClass::background),
                                 peer.link == LinkKind::lan);
      is_due = is_due || has_mirror;
      if (!has_mirror) without_mirror.push_back(peer.id);
    });
  }
  source.sample.begin();
  if (round) {
    for (auto& [peer, result] : round->run(pages, std::bind_front(&PageSample::add, &source.sample)))
      results[peer] = std::move(result);
    round.reset();
  }
  for (const MachineId peer : without_mirror)
    results[peer].error = attempt([&] { results[peer].sent_bytes = send_pages(vm, source, pages, peer); });

  // What a peer needs to catch up says nothing of what the next round will cost.
  std::optional<uint64_t> cost;
  for (const auto& [peer, result] : results) {
    Target& target = source.targets[peer];
    if (!result.error) cost = std::max(cost.value_or(0), target.is_in_line ? result.sent_bytes : 0);
    if (!result.error) log::debug("warm memory for {}: {} bytes", fleet_.name_of(peer), result.sent_bytes);
    note_result(vm, peer, target, result.error, began);
  }
  source.next_look = real_now() + kLeastLookGap;
  if (!cost || !is_due) return;
  source.sample.end_round();
  source.warming.note_round(real_now(), *cost);
}

void Warmer::note_result(VmId vm, MachineId peer, Target& target, const Outcome& error, WallTime began) {
  target.is_in_line = !error;
  target.failures = error ? std::min(target.failures + 1, 8U) : 0;
  if (error) {
    log::debug("no warm memory for {}: {}", fleet_.name_of(peer), error->what());
    target.next_try = real_now() + std::min(kLeastRetryGap * (1 << (target.failures - 1)),
                                            std::max(kLeastRetryGap, machine_.config().max_lag));
  }
  const Lock lock(mutex_);
  error ? static_cast<void>(warmed_[vm].erase(peer)) : static_cast<void>(warmed_[vm][peer] = began);
}

// For a peer with no mirror. Returns the bytes that were sent.
uint64_t Warmer::send_pages(VmId vm, Source& source, const GuestPages& pages, MachineId peer) {
  const auto history = pages_.history_of(vm, peer, 0s);
  if (!pages.ram() || history.second == nullptr) fail("the guest's memory cannot be read");
  Target& target = source.targets[peer];
  const bool thorough = !target.is_in_line || real_now() - target.last_thorough > kThoroughGap;
  if (thorough) target.last_thorough = real_now();
  const std::shared_ptr<Channel> channel = fleet_.open_channel(peer, BulkMessages::TrafficClass::background);
  wire::ChannelMessage message;
  message.mutable_opening()->set_purpose(wire::Opening::WARM);
  message.mutable_opening()->set_vm(number(vm));
  channel->send(message);

  PageSender sender(*channel, pages_.known(), *history.second, 6);
  const auto listen = [&] {
    if (!runs_.may_warm(vm, peer)) fail("it is no longer wanted");
    if (channel->receive(message, 100ms)) sender.handle(message);
  };
  MemoryBatch batch;
  const auto offer = [&] {
    while (!sender.has_room()) listen();
    batch.cuts.resize(batch.numbers.size());
    sender.offer(std::exchange(batch, {}));
  };
  const auto add = [&](uint64_t number, ByteView page) {
    source.sample.add(number, page);
    if (!thorough && history.second->at(number) == checksum(page)) return;
    append(batch.pages, page);
    batch.numbers.push_back(number);
    if (batch.numbers.size() >= sender.batch_pages()) offer();
  };
  pages.ram()->visit(add, [&](uint64_t number) { return history.second->at(number) != 0; });
  if (!batch.numbers.empty()) offer();
  while (!sender.is_idle()) listen();
  pages_.known().cache.save_position();
  message.set_end(true);
  channel->send(message);
  return sender.sent_bytes();
}

void Warmer::receive_round(VmId vm, const wire::MirrorOffer& offer, Channel& channel) {
  if (!machine_.config().warm_memory) fail("warm memory is turned off there");
  const Task require_wanted = [&] {
    if (runs_.run_of(vm)) fail("it is no longer wanted");
  };
  require_wanted();
  const Mirrors::Lease lease = pages_.mirrors().lease(vm, offer.pages(), key_in(offer), require_wanted);
  wire::ChannelMessage message;
  message.mutable_mirror_reply()->set_refused(true);
  channel.send(lease ? reply_to(offer, lease->mirror) : message);
  if (!lease) return;
  MirrorReceiver receiver(lease->mirror, pages_.known().index);
  for (Instant heard = real_now(); real_now() < heard + kSenderSilence;) {
    if (lease->is_wanted) fail("it is no longer wanted");
    if (!channel.receive(message, 10ms)) continue;
    if (!message.has_mirror_pages()) return;
    channel.send(receiver.take(message.mirror_pages()));
    heard = real_now();
  }
}

void Warmer::receive_pages(Channel& channel) {
  if (!machine_.config().warm_memory || !pages_.known().cache.takes_pages())
    fail("warm memory is turned off there, or has no room");
  PageReceiver receiver(channel, pages_.known(), [](const MemoryBatch&) {});
  for (wire::ChannelMessage message; channel.receive(message, kSenderSilence) && receiver.handle(message);)
    pages_.known().cache.save_position();
}

}  // namespace vmroam
