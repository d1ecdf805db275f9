#include <doctest/doctest.h>

#include "policies/holders.hpp"
#include "policies/pacer.hpp"
#include "policies/read_ahead.hpp"
#include "policies/retention.hpp"
#include "policies/schedule.hpp"

namespace vmroam {
namespace {

constexpr MachineId kHome{1}, kWork{2}, kLaptop{3};
constexpr Instant kStart(1h);

Mark mark(uint64_t sequence) { return {{{kHome, 1}, sequence}, {}, {}}; }

std::vector<MachineId> ids_of(const std::vector<Neighbour>& neighbours) {
  std::vector<MachineId> ids(neighbours.size());
  std::ranges::transform(neighbours, ids.begin(), &Neighbour::id);
  return ids;
}

TEST_CASE("a link is a LAN while it is near and fast, whatever our own traffic adds to its round trip") {
  LinkClassifier link;
  CHECK_FALSE(link.kind(kStart).has_value());
  link.note_round_trip(kStart, 1ms);
  link.note_bulk(kStart, kMiB, true);
  link.note_round_trip(kStart + 1s, 15ms);
  CHECK(link.kind(kStart + 1s) == LinkKind::lan);
  link.note_round_trip(kStart + 10s, 15ms);
  CHECK(link.kind(kStart + 10s) == LinkKind::wan);
  link.note_round_trip(kStart + 11s, 1ms);

  Instant now = kStart + 20s;
  for (; now < kStart + 25s; now += 100ms) link.note_bulk(now, 100 * kKiB, false);
  CHECK(link.kind(now) == LinkKind::lan);
  for (; now < kStart + 28s; now += 100ms) link.note_bulk(now, 100 * kKiB, true);
  CHECK(link.kind(now) == LinkKind::wan);
}

TEST_CASE("the pacer fills a link and keeps its queue short") {
  for (const auto& link :
       {std::pair(2.5e6, 40ms), std::pair(0.875e6, 80ms), std::pair(37.5e6, 100ms), std::pair(125e6, 1ms)}) {
    const double rate = link.first;
    const Duration base = link.second;
    CAPTURE(rate);
    Pacer pacer;
    std::deque<std::tuple<Instant, Instant, uint64_t>> flying;
    Instant link_free = kStart;
    Instant next_send = kStart;
    uint64_t in_flight = 0;
    uint64_t delivered = 0;
    Duration longest_queue = 0s;
    for (Instant now = kStart; now < kStart + 8s; now += 200us) {
      for (; !flying.empty() && std::get<0>(flying.front()) <= now; flying.pop_front()) {
        pacer.note_ack(now, std::get<1>(flying.front()), true);
        in_flight -= std::get<2>(flying.front());
        delivered += now > kStart + 3s ? std::get<2>(flying.front()) : 0;
      }
      while (in_flight < pacer.window_bytes() && next_send <= now) {
        const uint64_t size = pacer.fragment_bytes();
        if (now > kStart + 3s) longest_queue = std::max(longest_queue, link_free - now);
        link_free = std::max(link_free, now) + from_seconds(static_cast<double>(size) / rate);
        flying.emplace_back(link_free + base, now, size);
        in_flight += size;
        next_send = std::max(next_send, now - 1ms) + pacer.spacing(size);
      }
    }
    CHECK(static_cast<double>(delivered) > 0.95 * rate * 5);
    CHECK(longest_queue < 25ms);
  }
}

struct Site {
  Site() {
    far.complete = mark(9);
    far.activity = Activity::running;
    near.can_fetch_far = true;
    lag = {kWork, kHome, mark(1), false, false, 1s, 1min, 0s, 10min};
  }

  std::vector<MachineId> sources() const {
    return ids_of(pull_sources(lag, {{kLaptop, LinkKind::lan, 1ms, &near}, {kHome, link, 40ms, &far}}));
  }
  bool crosses() const { return sources() == std::vector{kLaptop, kHome}; }

  Report far, near;
  Lag lag;
  LinkKind link = LinkKind::wan;
};

TEST_CASE_FIXTURE(Site, "data crosses the WAN only when it is due") {
  CHECK(sources() == std::vector{kLaptop});
  SUBCASE("the disk is quiet") { lag.since_last_change = 5s; }
  SUBCASE("the VM has stopped") { far.activity = Activity::stopped; }
  SUBCASE("max_lag has passed") { lag.behind_for = 10min; }
  SUBCASE("somebody at this site waits for it") { near.eager = true; }
  SUBCASE("its user is away") { far.power = PowerState::idle; }
  SUBCASE("it is on battery, and has been quiet for long") {
    far.power = PowerState::on_battery;
    lag.since_last_change = 5s;
    CHECK_FALSE(crosses());
    lag.since_last_change = 1min;
  }
  SUBCASE("we have no whole copy") { lag.complete = {}; }
  CHECK(crosses());
}

TEST_CASE_FIXTURE(Site, "a metered link is used only for an explicit sync") {
  link = LinkKind::metered;
  near.can_fetch_far = false;
  lag.primary = lag.self;
  CHECK_FALSE(crosses());
  lag.eager = true;
  CHECK(crosses());
}

TEST_CASE_FIXTURE(Site, "only a site's gateway fetches from afar") {
  lag.self = MachineId{4};
  lag.eager = true;
  CHECK_FALSE(crosses());
  SUBCASE("unless it gets nothing done") { lag.gateway_idle_for = kGatewayTimeout; }
  SUBCASE("unless it cannot") { near.can_fetch_far = false; }
  SUBCASE("and the primary is always the one") { lag.primary = lag.self; }
  CHECK(crosses());
}

TEST_CASE("a VM is parked only if it is complete elsewhere, and by preference with the directory") {
  Report whole;
  whole.complete = mark(5);
  const std::vector<Neighbour> neighbours{{kHome, LinkKind::lan, 1ms, nullptr},
                                          {kWork, LinkKind::wan, 9ms, &whole},
                                          {kLaptop, LinkKind::wan, 9ms, nullptr}};
  CHECK(successors(mark(6), {&whole}, neighbours, kLaptop).empty());
  CHECK(successors(mark(5), {&whole}, neighbours, kLaptop) == std::vector{kLaptop, kWork, kHome});
}

TEST_CASE("automatic checkpoints thin out with age, and keep the oldest and the newest") {
  std::vector<WallTime> times;
  WallTime now(1h);
  for (; now < WallTime(24h * 8); now += 1min) {
    times.push_back(now);
    while (const auto index = checkpoint_to_thin(times, now))
      times.erase(times.begin() + static_cast<ptrdiff_t>(*index));
  }
  CHECK(times.size() <= kMaxAutomaticCheckpoints);
  CHECK(times.front() == WallTime(1h));
  CHECK(times.back() == now - 1min);
  CHECK(std::ranges::count_if(times, [&](WallTime time) { return now - time < 1h; }) >= 6);
  CHECK(std::ranges::count_if(times, [&](WallTime time) { return now - time > 24h; }) >= 4);
}

TEST_CASE("holders follow from owners, complete checkpoints and listed stretches") {
  const Checkpoint checkpoint{mark(9).id, {}, std::make_shared<Manifest>(), {}};
  Report work;
  work.machine = kWork;
  work.complete = mark(3);
  work.latest = mark(7);
  work.have = {{10, 20}};
  const Holders holders(checkpoint, {&work});
  const auto missing = [&](MachineId machine, uint64_t sequence) {
    return holders.not_held({machine}, {mark(sequence).id, {0, 30}});
  };
  CHECK(missing(kHome, 9).empty());
  CHECK(missing(kWork, 3).empty());
  CHECK(missing(kWork, 7) == std::vector<SectorRange>{{0, 10}, {20, 30}});
  CHECK(missing(kWork, 8) == std::vector<SectorRange>{{0, 30}});
  CHECK(missing(kLaptop, 1) == std::vector<SectorRange>{{0, 30}});
}

TEST_CASE("read-ahead grows with a sequential reader, and ignores scattered ones") {
  ReadAhead ahead;
  Sector fetched_until = 0;
  for (Sector at = 0; at < 100'000; at += 128) {
    CHECK(ahead.note_read({50'000'000 + at * 977 % 99'991 * 1000, 50'000'008 + at * 977 % 99'991 * 1000}).empty());
    const SectorRange next = ahead.note_read({at, at + 128});
    if (next.empty()) continue;
    CHECK(next.start == std::max(fetched_until, at + 128));
    fetched_until = next.end;
  }
  CHECK(fetched_until > 100'000 + 16 * kMiB / kSectorBytes);
}

TEST_CASE("usage keeps a boot's order, the newest use first, and what earlier runs used after") {
  UsageRecorder recorder;
  recorder.note({80, 88}, true);
  recorder.note({88, 96}, true);
  recorder.note({8, 16}, true);
  recorder.end_boot();
  recorder.note({40, 48}, true);
  const Usage usage = recorder.merged_with({1, {{0, 16}}, {}});
  CHECK(usage.boot == std::vector<SectorRange>{{80, 96}, {8, 16}, {0, 8}});
  CHECK(usage.recent == std::vector<SectorRange>{{40, 48}, {8, 16}, {80, 96}});
}

}  // namespace
}  // namespace vmroam
