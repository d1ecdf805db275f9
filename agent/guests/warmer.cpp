#include "agent/guests/warmer.hpp"

#include "agent/memory/page_flow.hpp"
#include "common/hash.hpp"
#include "common/log.hpp"
#include "common/os/event_loop.hpp"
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

}  // namespace

Warmer::Warmer(const CoreApi& api, const Store& store, Host& host, PageStores& pages)
    : fleet_(api), machine_(api), runs_(api), store_(store), host_(host), pages_(pages), ticker_(kWarmerTick, [this] {
        tick();
      }) {}

std::map<MachineId, WallTime> Warmer::warmed(VmId vm) const {
  const Lock lock(mutex_);
  std::map<MachineId, WallTime> times;
  for (const auto& [key, target] : targets_) {
    if (key.first == vm && target.warmed) times[key.second] = *target.warmed;
  }
  return times;
}

void Warmer::tick() {
  if (std::exchange(seen_changes_, store_.changes()) != seen_changes_) last_change_ = real_now();
  attempt([&] {
    for (const VmId vm : runs_.guests()) consider(vm);
  });
}

void Warmer::consider(VmId vm) {
  const Config config = machine_.config();
  const std::optional<Run> run = runs_.run_of(vm);
  if (!run || !host_.is_connected(run->group)) return;

  for (const Neighbour& peer : runs_.peers_to_warm(vm)) {
    const Instant began = real_now();
    Lock lock(mutex_);
    Target& target = targets_[{vm, peer.id}];
    if (target.run != run->group) target = {run->group, began + kFirstRoundAfter, began, {}, std::nullopt};
    const bool due = peer.link == LinkKind::lan || began - last_change_ >= kQuietAfter ||
                     began - target.last_round >= config.max_lag;
    if (began < target.next || !due) continue;
    const bool thorough = !target.warmed || began - target.last_thorough > kThoroughGap;
    lock.unlock();

    const WallTime time = real_wall_time();
    const Outcome error = attempt([&] { send_round(vm, *run, peer.id, thorough); });
    if (error) log::debug("no warm memory for {}: {}", fleet_.name_of(peer.id), error->what());
    lock.lock();
    // It takes at most a tenth of the link, or of a core.
    target.next = real_now() + std::clamp<Duration>(10 * (real_now() - began), kLeastGap,
                                                    std::max<Duration>(kLeastGap, config.max_lag));
    target.last_round = began;
    target.warmed = error ? std::nullopt : std::optional(time);
    if (thorough) target.last_thorough = began;
  }
}

void Warmer::send_round(VmId vm, const Run& run, MachineId peer, bool thorough) {
  const std::optional<Guest> guest = host_.guest_of(vm, run);
  const std::optional<GuestRam> ram = guest ? host_.ram_of(*guest) : std::nullopt;
  const auto history = pages_.history_of(vm, peer, 0s);
  if (!ram || history.second == nullptr) fail("the guest's memory cannot be read");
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
    if (!thorough && history.second->at(number) == checksum(page)) return;
    batch.pages.insert(batch.pages.end(), page.begin(), page.end());
    batch.numbers.push_back(number);
    if (batch.numbers.size() >= sender.batch_pages()) offer();
  };
  ram->visit(add, [&](uint64_t number) { return history.second->at(number) != 0; });
  if (!batch.numbers.empty()) offer();
  while (!sender.is_idle()) listen();
  pages_.known().cache.save_position();
  message.set_end(true);
  channel->send(message);
}

void Warmer::receive(Channel& channel) {
  if (!machine_.config().warm_memory || !pages_.known().cache.is_enabled()) fail("warm memory is turned off there");
  PageReceiver receiver(channel, pages_.known(), [](const MemoryBatch&) {});
  for (wire::ChannelMessage message; channel.receive(message, kSenderSilence) && receiver.handle(message);)
    pages_.known().cache.save_position();
}

}  // namespace vmroam
