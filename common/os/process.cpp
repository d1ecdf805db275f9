#include "common/os/process.hpp"

#include <fcntl.h>
#include <malloc.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include <array>
#include <csignal>
#include <filesystem>
#include <sstream>

#include "common/error.hpp"
#include "common/os/file_system.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

constexpr uint64_t kMaxOutputBytes = 4 * kMiB;

std::string contents_of(const Descriptor& fd) {
  ::lseek(fd.get(), 0, SEEK_SET);
  return read_to_end(fd.get(), "a program's output", kMaxOutputBytes);
}

}  // namespace

pid_t start_process(const std::vector<std::string>& command, const ProcessOptions& options) {
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  const auto redirect = [&](int from, int to) {
    if (from >= 0) {
      posix_spawn_file_actions_adddup2(&actions, from, to);
    } else if (!options.terminal) {
      posix_spawn_file_actions_addopen(&actions, to, "/dev/null", O_RDWR, 0);
    }
  };
  redirect(-1, STDIN_FILENO);
  redirect(options.output, STDOUT_FILENO);
  redirect(options.errors, STDERR_FILENO);
  if (options.extra >= 0) redirect(options.extra, 3);
  posix_spawn_file_actions_addclosefrom_np(&actions, options.extra >= 0 ? 4 : 3);
  if (options.detached) posix_spawn_file_actions_addchdir_np(&actions, "/");

  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  sigset_t signals;
  sigemptyset(&signals);
  posix_spawnattr_setsigmask(&attributes, &signals);
  sigfillset(&signals);
  posix_spawnattr_setsigdefault(&attributes, &signals);
  constexpr short kFlags = POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF;
  posix_spawnattr_setflags(&attributes, options.detached ? short{kFlags | POSIX_SPAWN_SETSID} : kFlags);

  std::vector<std::string> words = command;
  std::vector<char*> arguments;
  arguments.reserve(words.size() + 1);
  for (std::string& word : words) arguments.push_back(word.data());
  arguments.push_back(nullptr);

  pid_t pid = 0;
  const int error = posix_spawnp(&pid, arguments[0], &actions, &attributes, arguments.data(), environ);
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
  if (error != 0) fail_system("run", command[0], error);
  return pid;
}

int wait_for_process(pid_t pid) {
  int status = 0;
  while (::waitpid(pid, &status, 0) < 0) {
    if (errno != EINTR) fail_system("wait for", "a program");
  }
  return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

std::string run_process(const std::vector<std::string>& command) {
  const Descriptor output(memfd_create("output", MFD_CLOEXEC));
  const Descriptor errors(memfd_create("errors", MFD_CLOEXEC));
  if (!output || !errors) fail_system("run", command[0]);
  const int status = wait_for_process(start_process(command, {.output = output.get(), .errors = errors.get()}));
  if (status == 0) return contents_of(output);
  const std::string reason(trimmed(contents_of(errors)));
  fail("{}", reason.empty() ? fmt::format("{} ended with status {}", command[0], status) : reason);
}

std::string sibling_program(const std::string& name) {
  return std::filesystem::read_symlink("/proc/self/exe").parent_path() / name;
}

void release_free_memory() { ::malloc_trim(0); }

bool is_on_path(const std::string& program) {
  const char* path = std::getenv("PATH");
  std::istringstream folders(path != nullptr ? path : "/usr/bin:/bin");
  for (std::string folder; std::getline(folders, folder, ':');) {
    if (::access(fmt::format("{}/{}", folder, program).c_str(), X_OK) == 0) return true;
  }
  return false;
}

Pipe::Pipe() {
  std::array<int, 2> ends{};
  if (::pipe2(ends.data(), O_CLOEXEC) != 0) fail_system("create", "a pipe");
  reader = Descriptor(ends[0]);
  writer = Descriptor(ends[1]);
}

std::string Pipe::read_to_end() {
  writer = Descriptor();
  return vmroam::read_to_end(reader.get(), "a pipe", kMaxOutputBytes);
}

}  // namespace vmroam
