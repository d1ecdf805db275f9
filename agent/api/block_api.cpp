#include "agent/api/block_api.hpp"

#include "common/units.hpp"

namespace vmroam {
namespace {

// A cache may also evict what has just come.
constexpr int kMaxFetches = 100;
constexpr uint64_t kBatchBytes = 8 * kMiB;
constexpr Duration kMapTimeout = 5min;

}  // namespace

void fetch_all(Host& host, const View& view, SectorRange range, Reporter& reporter) {
  Core& core = host.core;
  EventLoop& loop = host.loop;
  const uint64_t total = bytes_in(core.store.absent(view, range));
  if (total == 0) return;
  const auto outcome = std::make_shared<std::optional<Outcome>>();
  loop.call([&] {
    core.replication.at(view.vm).misses.demand(view, range, outcome,
                                               [weak = std::weak_ptr(outcome)](const Outcome& error) {
                                                 if (const auto strong = weak.lock()) strong->emplace(error);
                                               });
  });
  uint64_t left = total;
  for (Instant last_unblocked = loop.now();
       !loop.wait_until([&] { return outcome->has_value(); }, loop.now() + 500ms);) {
    const uint64_t now_left = bytes_in(core.store.absent(view, range));
    if (std::exchange(left, now_left) != now_left ||
        !loop.call([&] { return core.replication.at(view.vm).misses.is_stuck(); }))
      last_unblocked = loop.now();
    if (loop.now() - last_unblocked > kReachTimeout) {
      fail(Failure::unreachable, "{} of the VM is only on machines that are out of reach. 'vmctl status' shows which.",
           format_size(left));
    }
    reporter.progress("fetching", total - std::min(left, total), total);
  }
  if (**outcome) throw Error(***outcome);
}

Bytes read_fetching(Host& host, const View& view, SectorRange range) {
  Bytes data(range.bytes());
  LogReporter nobody;
  for (int tries = 0; host.core.store.read(view, range, data, Blocking::wait) != ReadResult::done; ++tries) {
    if (tries == kMaxFetches) fail("a block is damaged again each time that it is fetched. Check this machine's disk.");
    fetch_all(host, view, range, nobody);
  }
  return data;
}

void await_map(Host& host, VmId vm, const Mark& mark) {
  Core& core = host.core;
  const auto have = [&] {
    const VmRecord* record = core.catalog.vm(vm);
    const Mark latest = mark_of(core.replication.at(vm).replica.latest().checkpoint());
    return record != nullptr && latest.belongs_to(record->term) ? latest : Mark{};
  };
  const Instant deadline = host.loop.now() + kMapTimeout;
  while (!host.loop.wait_until([&] { return have() && !mark.newer_than(have()); }, host.loop.now() + kReachTimeout)) {
    if (host.loop.now() > deadline ||
        host.loop.call([&] { return core.maps.best_to_follow(vm, have()) == MachineId::none; })) {
      fail(Failure::unreachable,
           "the list of what last changed in {} has not arrived. Switch on the machine that ran it last.",
           host.name_of(vm));
    }
  }
}

void fetch_what_there_is(Host& host, VmId vm, const std::vector<Piece>& pieces) {
  if (pieces.empty()) return;
  const auto interest = std::make_shared<char>();
  host.complete(
      [&](const auto& done) { host.core.replication.at(vm).misses.fetch_what_there_is(pieces, interest, done); });
}

void in_batches(const std::vector<Piece>& pieces, const std::function<void(const std::vector<Piece>&)>& take) {
  std::vector<Piece> batch;
  uint64_t bytes = 0;
  for (const Piece& piece : pieces) {
    for_each_aligned(piece.range, kMaxRecordSectors, [&](SectorRange part) {
      batch.push_back({piece.version, part});
      if ((bytes += part.bytes()) < kBatchBytes) return;
      take(std::exchange(batch, {}));
      bytes = 0;
    });
  }
  if (!batch.empty()) take(batch);
}

}  // namespace vmroam
