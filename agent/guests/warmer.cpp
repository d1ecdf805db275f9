#include "agent/guests/warmer.hpp"

#include "agent/memory/page_flow.hpp"
#include "common/hash.hpp"
#include "common/log.hpp"
#include "common/wire/moving.pb.h"

namespace vmroam {
namespace {

constexpr Duration kWarmerTick = 2s;
// What a guest has in memory while it boots is soon gone.
constexpr Duration kFirstRoundAfter = 10s;
constexpr Duration kLeastGap = 20s;
// The receiver's cache forgets, so now and then every page is offered again.
constexpr Duration kThoroughGap = 1h;
constexpr Duration kSenderSilence = 5min;

// Asked on the loop, before a round and all through it. A switch needs the history and the link, and the last changes
// before a sleep need the link.
bool may_warm(Core& core, VmId vm, MachineId peer) {
  const Links& links = core.links;
  const Run* run = core.runs.find(vm);
  return core.config.warm_memory && run != nullptr && run->transition.phase == Phase::settled &&
         core.handover.is_staying() && links.kind(peer) != LinkKind::metered &&
         links.machine_state().power != PowerState::on_battery;
}

}  // namespace

Warmer::Warmer(Host& host) : host_(host), thread_([this] { work(); }) {}

Warmer::~Warmer() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  wake_.notify_all();
  thread_.join();
}

std::map<MachineId, WallTime> Warmer::warmed(VmId vm) const {
  const std::lock_guard lock(mutex_);
  std::map<MachineId, WallTime> times;
  for (const auto& [key, target] : targets_) {
    if (key.first == vm && target.warmed) times[key.second] = *target.warmed;
  }
  return times;
}

void Warmer::work() {
  for (std::unique_lock lock(mutex_); !wake_.wait_for(lock, kWarmerTick, [&] { return stopping_; }); lock.lock()) {
    lock.unlock();
    if (std::exchange(seen_changes_, host_.core.store.changes()) != seen_changes_) last_change_ = host_.loop.now();
    attempt([&] {
      for (const VmId vm : host_.loop.call([&] { return host_.core.runs.vms(RunKind::guest); })) consider(vm);
    });
  }
}

void Warmer::consider(VmId vm) {
  Core& core = host_.core;
  const Config config = host_.config();
  const std::optional<Run> run = host_.run_of(vm);
  if (!run || !core.exports.client_process(run->group)) return;

  // A peer's disk comes first: much of the memory is in it.
  const std::vector<Neighbour> peers = host_.loop.call([&] {
    std::vector<Neighbour> found = core.links.neighbours(vm);
    std::erase_if(found, [&](const Neighbour& peer) {
      const Member* member = core.catalog.member(peer.id);
      return !may_warm(core, vm, peer.id) || peer.report == nullptr || !peer.report->complete || member == nullptr ||
             !member->host;
    });
    return found;
  });
  for (const Neighbour& peer : peers) {
    const Instant began = host_.loop.now();
    std::unique_lock lock(mutex_);
    Target& target = targets_[{vm, peer.id}];
    if (target.run != run->group) target = {run->group, began + kFirstRoundAfter, began, {}, std::nullopt};
    const bool due = peer.link == LinkKind::lan || began - last_change_ >= kQuietAfter ||
                     began - target.last_round >= config.max_lag;
    if (began < target.next || !due) continue;
    const bool thorough = !target.warmed || began - target.last_thorough > kThoroughGap;
    lock.unlock();

    const WallTime time = host_.loop.wall_time();
    const Outcome error = attempt([&] { send_round(vm, *run, peer.id, thorough); });
    if (error) log::debug("no warm memory for {}: {}", host_.name_of(peer.id), error->what());
    lock.lock();
    // It takes at most a tenth of the link, or of a core.
    target.next = host_.loop.now() + std::clamp<Duration>(10 * (host_.loop.now() - began), kLeastGap,
                                                          std::max<Duration>(kLeastGap, config.max_lag));
    target.last_round = began;
    target.warmed = error ? std::nullopt : std::optional(time);
    if (thorough) target.last_thorough = began;
  }
}

void Warmer::send_round(VmId vm, const Run& run, MachineId peer, bool thorough) {
  const std::optional<Guest> guest = host_.guest_of(vm, run);
  const std::optional<GuestRam> ram = guest ? host_.ram_of(*guest) : std::nullopt;
  const auto history = host_.history_of(vm, peer, 0s);
  if (!ram || history.second == nullptr) fail("the guest's memory cannot be read");
  const std::shared_ptr<Channel> channel =
      host_.loop.call([&] { return host_.channels.open(peer, BulkMessages::TrafficClass::background); });
  wire::ChannelMessage message;
  message.mutable_opening()->set_purpose(wire::Opening::WARM);
  message.mutable_opening()->set_vm(number(vm));
  channel->send(message);

  PageSender sender(*channel, host_.known_pages(), *history.second, 6);
  const auto listen = [&] {
    if (!host_.loop.call([&] { return may_warm(host_.core, vm, peer); })) fail("it is no longer wanted");
    if (channel->receive(message, 100ms)) sender.handle(message);
  };
  MemoryBatch batch;
  const auto offer = [&] {
    while (!sender.has_room()) listen();
    batch.cuts.resize(batch.numbers.size());
    sender.offer(std::exchange(batch, {}));
  };
  const auto add = [&](uint64_t number, ByteView page) {
    if (!thorough && history.second->at(number) == checksum(page)) return;
    batch.pages.insert(batch.pages.end(), page.begin(), page.end());
    batch.numbers.push_back(number);
    if (batch.numbers.size() >= sender.batch_pages()) offer();
  };
  ram->visit(add, [&](uint64_t number) { return history.second->at(number) != 0; });
  if (!batch.numbers.empty()) offer();
  while (!sender.is_idle()) listen();
  host_.pages.save_position();
  message.set_end(true);
  channel->send(message);
}

void Warmer::receive(Channel& channel) {
  if (!host_.config().warm_memory || !host_.pages.is_enabled()) fail("warm memory is turned off there");
  PageReceiver receiver(channel, host_.known_pages(), [](const MemoryBatch&) {});
  for (wire::ChannelMessage message; channel.receive(message, kSenderSilence) && receiver.handle(message);)
    host_.pages.save_position();
}

}  // namespace vmroam
