// Preloaded into an agent, it stops the process just after its Nth durable step, so that a test can kill it or cut its
// link there. A step is a sync of agent.db. The file that VMROAM_TRAP names counts down, one byte for each step.
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstdlib>
#include <string>
#include <string_view>

extern "C" int fdatasync(int fildes) {
  const auto result = static_cast<int>(syscall(SYS_fdatasync, fildes));
  std::array<char, 4096> path{};
  const char* trap = std::getenv("VMROAM_TRAP");
  struct stat status {};
  if (trap == nullptr || stat(trap, &status) != 0 || status.st_size == 0 ||
      readlink(("/proc/self/fd/" + std::to_string(fildes)).c_str(), path.data(), path.size() - 1) < 0) {
    return result;
  }
  if (std::string_view(path.data()).ends_with("/agent.db-wal") && truncate(trap, status.st_size - 1) == 0 &&
      status.st_size == 1) {
    std::raise(SIGSTOP);
  }
  return result;
}
