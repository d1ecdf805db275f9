#include "agent/replication/vm_disk.hpp"

#include <future>

namespace vmroam {
namespace {

constexpr size_t kMaxExtentsPerQuery = 16384;

}  // namespace

VmDisk::VmDisk(Loop& loop, Store& store, Replication& replication, View view, Volume volume,
               std::shared_ptr<RunUsage> usage)
    : replication_(replication),
      loop_(loop),
      store_(store),
      view_(std::move(view)),
      volume_(std::move(volume)),
      usage_(std::move(usage)),
      peer_protection_(replication.at(view_.vm).protection.in_force()) {}

SectorRange VmDisk::located(SectorRange range) const {
  const Sector base = volume_.range().start;
  invariant(range.end <= volume_.range().sectors(), "a request lies within its disk");
  return {base + range.start, base + range.end};
}

void VmDisk::note_use(SectorRange range, bool is_read) {
  if (!usage_) return;
  const Lock lock(usage_->mutex);
  usage_->recorder.note(range, is_read);
}

nbd::Disk::Read VmDisk::try_read(SectorRange range, ByteSpan out) {
  const SectorRange place = located(range);
  note_use(place, true);
  const Read result = read(place, out, Blocking::cached_only);

  Lock lock(read_ahead_mutex_);
  const SectorRange ahead = read_ahead_.note_read(place).clipped_to(volume_.range());
  lock.unlock();
  if (!ahead.empty() && !store_.absent(view_, ahead, 1).empty()) {
    loop_.post([&replication = replication_, view = view_, ahead] {
      if (ReplicatedVm* vm = replication.find(view.vm)) vm->misses.read_ahead(view, ahead);
    });
  }
  return result;
}

nbd::Disk::Read VmDisk::read(SectorRange range, ByteSpan out) { return read(located(range), out, Blocking::wait); }

nbd::Disk::Read VmDisk::read(SectorRange range, ByteSpan out, Blocking blocking) {
  const ReadResult result = store_.read(view_, range, out, blocking);
  if (result != ReadResult::done) return result == ReadResult::would_wait ? Read::needs_disk : Read::needs_fetch;
  // The head may be another run's by now, and then that is not for us to see.
  if (!read_only()) {
    const SharedLock open(closing_mutex_);
    require_open();
  }
  return Read::done;
}

void VmDisk::fetch(SectorRange range, std::weak_ptr<void> interest, std::function<void(const Outcome&)> done) {
  loop_.post([&replication = replication_, view = view_, place = located(range), interest = std::move(interest),
              done = std::move(done)] {
    ReplicatedVm* vm = replication.find(view.vm);
    if (vm == nullptr) return done(Error(Failure::failed, "the VM has been deleted", ESHUTDOWN));
    vm->misses.demand(view, place, interest, done);
  });
}

void VmDisk::require_open() const {
  if (closed_ || read_only()) throw Error(Failure::failed, "this run of the VM has ended", ESHUTDOWN);
}

void VmDisk::close() {
  const Lock lock(closing_mutex_);
  closed_ = true;
}

void VmDisk::write_all(std::vector<SectorRange> ranges, ByteView data) {
  for (SectorRange& range : ranges) range = located(range);
  const SharedLock open(closing_mutex_);
  require_open();
  store_.write(view_.vm, ranges, data);
  for (const SectorRange& range : ranges) note_use(range, false);
}

void VmDisk::zero(SectorRange range) {
  const SharedLock open(closing_mutex_);
  require_open();
  store_.zero(view_.vm, located(range));
}

void VmDisk::flush() {
  if (read_only()) return;
  if (!*peer_protection_) return store_.sync();
  const auto safe = std::make_shared<std::promise<void>>();
  const std::future<void> waiting = safe->get_future();
  loop_.post([&replication = replication_, vm = view_.vm, safe] {
    if (ReplicatedVm* found = replication.find(vm)) found->protection.await([safe] { safe->set_value(); });
  });
  waiting.wait_for(Protection::kTimeout + 100ms);
  store_.sync();
}

std::vector<nbd::Disk::Stretch> VmDisk::allocation(SectorRange range) {
  std::vector<Stretch> stretches;
  for (const Extent& extent : store_.extents(view_, located(range), kMaxExtentsPerQuery)) {
    const bool zero = !has_data(extent.value);
    if (stretches.empty() || stretches.back().zero != zero) stretches.push_back({0, zero});
    stretches.back().sectors += extent.range.sectors();
  }
  return stretches;
}

}  // namespace vmroam
