#include "tests/simulation/model_guest.hpp"

namespace vmroam::testing {

void ModelGuest::boot() {
  if (!truth_.may_be_lost && truth_.attachments_begun == 0)
    truth_.broken_promises.push_back(fmt::format("{} boots the VM, and its guest had not ended", machine_.address()));
  memory_ = {++truth_.boots, truth_.steps = 0, {}};
  memory_.disk.fill(DiskModel::kUnknown);
  truth_.is_paused_by_user = false;
  resume();
}

void ModelGuest::load(ByteView bytes) {
  copy_bytes(bytes, writable_memory_of(memory_));
  state = State::paused;
}

Bytes ModelGuest::memory() const {
  const ByteView bytes = memory_of(memory_);
  return {bytes.begin(), bytes.end()};
}

void ModelGuest::resume() {
  if (state == State::loading) fail("the guest has not got its memory");
  if (truth_.is_paused_by_user)
    truth_.broken_promises.push_back(fmt::format("{} runs a guest that the user has paused", machine_.address()));
  state = State::running;
  has_left = false;
  step();
}

std::shared_ptr<nbd::Disk> ModelGuest::find_disk() const {
  return machine_.is_awake() ? machine_->exports.find(export_name(group, "vda")) : nullptr;
}

void ModelGuest::step() {
  if (state != State::running) return;
  const std::shared_ptr<nbd::Disk> disk = find_disk();
  // Promise 7. Memory that is out of date shows here only if the disk has changed too.
  if (const Sector start = random_.below(kDeskSectors); disk)
    attempt([&] { read(*disk, {start, random_.between(start + 1, kDeskSectors)}); });
  // Promise 8.
  if (memory_.boot != truth_.boots || memory_.steps != truth_.steps)
    truth_.broken_promises.push_back(fmt::format("the guest runs twice, the second time on {}", machine_.address()));
  truth_.steps = ++memory_.steps;
  truth_.may_be_lost = false;

  if (!write_ && random_.percent(50)) {
    const Sector start = random_.below(kDeskSectors - 16);
    const SectorRange range{start, start + random_.between(1, 16)};
    write_.emplace(range, truth_.writes.begin_write(range, false));
  }
  if (disk) attempt([&] { random_.percent(20) ? drain() : finish_write(*disk); });
}

void ModelGuest::read(nbd::Disk& disk, SectorRange range) {
  if (write_) return;  // which may or may not have landed
  Bytes data(range.bytes());
  if (disk.read(range, data) != nbd::Disk::Read::done) return disk.fetch(range, interest_, [](const Outcome&) {});
  Sector sector = range.start;
  for (const uint32_t stamp : DiskModel::stamps_in(data, range)) {
    const uint32_t believed = std::exchange(memory_.disk.at(sector++), stamp);
    if (believed == DiskModel::kUnknown || believed == stamp) continue;
    truth_.broken_promises.push_back(
        fmt::format("the guest on {} has a disk that its memory does not belong to", machine_.address()));
  }
}

void ModelGuest::finish_write(nbd::Disk& disk) {
  if (!write_) return;
  const auto& [range, data] = *write_;
  disk.write(range, data);
  truth_.last_stamp = DiskModel::stamps_in(data, range).front();
  std::fill_n(&memory_.disk.at(range.start), range.sectors(), truth_.last_stamp);
  write_.reset();
}

void ModelGuest::drain() {
  const std::shared_ptr<nbd::Disk> disk = find_disk();
  if (!disk) fail("the guest's disk is away");
  finish_write(*disk);
  disk->flush();
}

}  // namespace vmroam::testing
