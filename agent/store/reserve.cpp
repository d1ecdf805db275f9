#include "agent/store/reserve.hpp"

#include "common/os/loop.hpp"
#include "common/units.hpp"

namespace vmroam {

Reserve::Reserve(FileSystem& files, std::string directory, uint64_t size_bytes)
    : files_(files),
      directory_(std::move(directory)),
      size_bytes_(size_bytes),
      file_(files.open(directory_ + "/reserve", FileSystem::IfMissing::create)),
      spent_(file_->size_bytes() != size_bytes) {
  if (spent_) spend();
  review();
}

void Reserve::review() {
  const uint64_t free = files_.free_bytes(directory_);
  if (!spent_ && free < size_bytes_ / 32) return spend();
  const Lock lock(mutex_);
  if (!spent_ || free < size_bytes_ + size_bytes_ / 4) return;
  File& file = *file_;
  spent_ = attempt([&] { file.allocate(size_bytes_); }).has_value();
  if (spent_) attempt([&] { file.truncate(0); });
}

void Reserve::spend() {
  const Lock lock(mutex_);
  spent_ = true;
  File& file = *file_;
  attempt([&] { file.truncate(0); });
}

void Reserve::require_room() {
  if (spent_) review();
  if (spent_) throw Error(Failure::failed, complaint(), ENOSPC);
}

std::string Reserve::complaint() const {
  return fmt::format(
      "the disk that holds {} is full. Guests wait until it has {} free: remove files there, or delete a snapshot or a "
      "VM.",
      directory_, format_size(size_bytes_ + size_bytes_ / 4));
}

}  // namespace vmroam
