#include "common/os/daemon.hpp"

#include <fcntl.h>
#include <malloc.h>
#include <poll.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <systemd/sd-daemon.h>

#include <csignal>
#include <filesystem>

#include "common/bytes.hpp"
#include "common/log.hpp"
#include "common/os/file_system.hpp"
#include "common/os/process.hpp"

namespace vmroam {
namespace {

constexpr std::string_view kStartedByVmctl = "--notify-fd-3";
constexpr std::string_view kRepair = "--repair";
constexpr uint64_t kMaxLogBytes = 8 * kMiB;
constexpr Duration kHeapTidyGap = 10s;

struct flock whole_file_lock() {
  struct flock lock {};
  lock.l_type = F_WRLCK;
  lock.l_whence = SEEK_SET;
  return lock;
}

sigset_t termination_signals() {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGTERM);
  sigaddset(&signals, SIGINT);
  return signals;
}

void prepare_process() {
  ::umask(077);
  // Buffers of a megabyte come and go all the time, and each page that is mapped anew costs a fault. So the heap keeps
  // them, until trim_heap(). With one arena, what one thread has freed serves the others.
  ::mallopt(M_MMAP_THRESHOLD, 4 * kMiB);
  ::mallopt(M_TRIM_THRESHOLD, 32 * kMiB);
  ::mallopt(M_ARENA_MAX, 1);
  std::ignore = std::signal(SIGPIPE, SIG_IGN);
  const sigset_t signals = termination_signals();
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  if (rlimit files{}; getrlimit(RLIMIT_NOFILE, &files) == 0) {
    files.rlim_cur = std::max(files.rlim_cur, std::min<rlim_t>(files.rlim_max, 8192));
    setrlimit(RLIMIT_NOFILE, &files);
  }
}

// Sends `signal` unless it is 0. The descriptor makes sure that it reaches the lock's holder and no later process.
bool signal_and_wait(const std::string& lock_file, int signal, Duration timeout) {
  const std::optional<pid_t> pid = running_daemon(lock_file);
  if (!pid) return true;
  const Descriptor process(static_cast<int>(::syscall(SYS_pidfd_open, *pid, 0)));
  if (running_daemon(lock_file) != pid) return true;
  if (!process) fail_system("watch", fmt::format("process {}", *pid));
  if (signal != 0) ::syscall(SYS_pidfd_send_signal, process.get(), signal, nullptr, 0);
  pollfd request{.fd = process.get(), .events = POLLIN, .revents = 0};
  return ::poll(&request, 1, static_cast<int>(timeout / 1ms)) > 0;
}

void trim_heap(EventLoop& loop) {
  loop.start_timer(loop.now() + kHeapTidyGap, [&loop] {
    release_free_memory();
    trim_heap(loop);
  });
}

}  // namespace

int Daemon::main(int argc, char** argv, const char* description, const std::function<void(Daemon&)>& body,
                 const std::function<std::string(Daemon&)>& repair) {
  Daemon daemon;
  const std::string_view option = argc == 2 ? argv[1] : "";
  if (option == kStartedByVmctl) {
    daemon.starter_ = Descriptor(3);
    ::fcntl(3, F_SETFD, FD_CLOEXEC);
  } else if (option == "--version") {
    fmt::print("{}\n", VMROAM_VERSION);
    return 0;
  } else if (option == kRepair) {
    ::umask(077);
    ::setenv("VMROAM_LOG", "off", 1);
    const Outcome error = attempt([&] { fmt::print("{}", repair(daemon)); });
    if (error) fmt::print(stderr, "{}\n", error->what());
    return error ? static_cast<int>(Failure::failed) : 0;
  } else if (argc > 1) {
    const bool asked = option == "--help" || option == "-h";
    fmt::print(asked ? stdout : stderr,
               "{}\nIt takes no arguments, and runs in the foreground. 'vmctl up' starts it.\n", description);
    return asked ? 0 : static_cast<int>(Failure::usage);
  }
  prepare_process();
  if (const Outcome error = attempt([&] { body(daemon); })) {
    log::warning("{}", error->what());
    daemon.tell_starter(error->what());
    return static_cast<int>(Failure::failed);
  }
  return 0;
}

void Daemon::lock(const std::string& lock_file) {
  // Never closed: the lock must outlast all else that this process holds.
  const int fd = ::open(lock_file.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600);
  if (fd < 0) fail_system("open", lock_file);
  struct flock lock = whole_file_lock();
  if (::fcntl(fd, F_SETLK, &lock) != 0) fail("it is running already. 'vmctl down' stops it.");
}

void Daemon::on_termination(EventLoop& loop, Task handler) {
  const sigset_t signals = termination_signals();
  signals_ = Descriptor(::signalfd(-1, &signals, SFD_CLOEXEC | SFD_NONBLOCK));
  loop.watch(signals_.get(), [this, handler = std::move(handler)] {
    signalfd_siginfo info{};
    if (::read(signals_.get(), &info, sizeof info) > 0) handler();
  });
}

void Daemon::ready(EventLoop& loop) {
  trim_heap(loop);
  tell_starter("ready");
}

void Daemon::restart(const std::string& program) {
  const std::string path = sibling_program(program);
  if (starter_) ::fcntl(starter_.get(), F_SETFD, 0);
  ::execl(path.c_str(), path.c_str(), starter_ ? kStartedByVmctl.data() : nullptr, nullptr);
  std::_Exit(static_cast<int>(Failure::failed));
}

void Daemon::tell_starter(const std::string& text) {
  ::sd_notify(0, (text == "ready" ? "READY=1" : "STATUS=" + text.substr(0, text.find('\n'))).c_str());
  if (starter_) std::ignore = ::write(starter_.get(), text.data(), text.size());
  starter_ = Descriptor();
}

std::optional<pid_t> running_daemon(const std::string& lock_file) {
  const Descriptor fd(::open(lock_file.c_str(), O_RDONLY | O_CLOEXEC));
  struct flock lock = whole_file_lock();
  if (!fd || ::fcntl(fd.get(), F_GETLK, &lock) != 0 || lock.l_type == F_UNLCK) return std::nullopt;
  return lock.l_pid;
}

std::string repair_daemon(const std::string& program) {
  return run_process({sibling_program(program), std::string(kRepair)});
}

void start_daemon(const std::string& program, const std::string& log_file) {
  std::error_code absent;
  if (std::filesystem::file_size(log_file, absent) > kMaxLogBytes && !absent) {
    std::filesystem::rename(log_file, log_file + ".old", absent);
  }
  const Descriptor log(::open(log_file.c_str(), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600));
  if (!log) fail_system("open", log_file);
  Pipe news;
  const pid_t pid =
      start_process({sibling_program(program), std::string(kStartedByVmctl)},
                    {.output = log.get(), .errors = log.get(), .extra = news.writer.get(), .detached = true});
  const std::string answer = news.read_to_end();
  if (answer == "ready") return;
  const int status = wait_for_process(pid);
  if (answer.empty()) fail("{} ended with status {} as it started. See {}.", program, status, log_file);
  fail("{} did not start: {}", program, answer);
}

void stop_daemon(const std::string& lock_file, Duration timeout) {
  if (!signal_and_wait(lock_file, SIGTERM, timeout) && !signal_and_wait(lock_file, SIGKILL, 60s)) {
    fail("the process that holds {} does not end. Is its disk hanging?", lock_file);
  }
}

bool daemon_is_alive(const std::string& lock_file) {
  const std::optional<pid_t> pid = running_daemon(lock_file);
  if (!pid) return false;
  std::string status;
  if (attempt([&] { status = read_whole_file(fmt::format("/proc/{}/status", *pid), kMiB); }))
    return running_daemon(lock_file).has_value();
  const size_t pending = status.find("ShdPnd:");
  const bool killed =
      pending != std::string::npos && (std::strtoull(&status[pending + 7], nullptr, 16) >> (SIGKILL - 1) & 1) != 0;
  return !killed || !signal_and_wait(lock_file, 0, 60s);
}

}  // namespace vmroam
