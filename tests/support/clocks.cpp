// Preloaded into an agent, it makes the machine seem to have slept: a second for each byte of the file that
// VMROAM_SLEPT names. It also sets the machine's clock wrong, by the seconds in VMROAM_CLOCK_ERROR.
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cstdlib>
#include <ctime>

extern "C" int clock_gettime(clockid_t clock_id, timespec* tp) noexcept {
  const auto result = static_cast<int>(syscall(SYS_clock_gettime, clock_id, tp));
  const char* slept = clock_id == CLOCK_BOOTTIME ? std::getenv("VMROAM_SLEPT") : nullptr;
  if (struct stat status{}; result == 0 && slept != nullptr && stat(slept, &status) == 0) tp->tv_sec += status.st_size;
  const char* error = clock_id == CLOCK_REALTIME ? std::getenv("VMROAM_CLOCK_ERROR") : nullptr;
  if (result == 0 && error != nullptr) tp->tv_sec += std::strtol(error, nullptr, 10);
  return result;
}

extern "C" time_t time(time_t* timer) noexcept {
  timespec now{};
  clock_gettime(CLOCK_REALTIME, &now);
  if (timer != nullptr) *timer = now.tv_sec;
  return now.tv_sec;
}
