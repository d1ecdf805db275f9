#include "agent/hypervisor/qemu_access.hpp"

#include <sys/acl.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <memory>

#include "common/error.hpp"
#include "common/os/file_system.hpp"

namespace vmroam {
namespace {

constexpr size_t kMaxConnections = 256;

std::string tpm_socket_in(const std::string& folder, VmId vm) {
  return fmt::format("{}/t{:06x}", folder, number(vm) >> 40);
}

}  // namespace

QemuAccess::QemuAccess(Paths paths, MachineId machine, std::function<void(int)> serve_disks)
    : paths_(std::move(paths)),
      shared_(fmt::format("/tmp/vmroam-{}-{:08x}", ::geteuid(), number(machine))),
      serve_disks_(std::move(serve_disks)) {}

void QemuAccess::close() {
  const Lock lock(mutex_);
  closed_ = true;
  if (!server_) return;
  server_.reset();
  ::rmdir(shared_.c_str());  // it stays while a guest has files in it
}

void QemuAccess::open_to(std::optional<uid_t> qemu_user) {
  const Lock lock(mutex_);
  if (qemu_user && !closed_ && !(server_ && qemu_user_ == *qemu_user)) {
    ::mkdir(shared_.c_str(), 0700);
    if (struct stat status{};
        ::lstat(shared_.c_str(), &status) != 0 || !S_ISDIR(status.st_mode) || status.st_uid != ::geteuid()) {
      fail("{} is not a folder of ours. Remove it, and try again.", shared_);
    }
    qemu_user_ = *qemu_user;
    another_user_ = true;
    server_.reset();
    grant(shared_, "rwx", "--x");
    server_.emplace(nbd_socket(), kMaxConnections, serve_disks_).admit(*qemu_user);
    share(nbd_socket());
  }
  another_user_ = qemu_user.has_value();
}

bool QemuAccess::is_another_user() const { return another_user_; }

std::string QemuAccess::nbd_socket() const { return another_user_ ? shared_ + "/nbd" : paths_.nbd_socket(); }

// It lies beside the TPM's state, because AppArmor may keep swtpm out of the run folder, as it does on Ubuntu.
std::string QemuAccess::tpm_socket(VmId vm) const {
  const std::string beside_state = tpm_socket_in(another_user_ ? shared_ : paths_.data + "/guests", vm);
  return beside_state.size() < sizeof(sockaddr_un::sun_path) ? beside_state : tpm_socket_in_run_folder(vm);
}

std::string QemuAccess::tpm_socket_in_run_folder(VmId vm) const { return tpm_socket_in(paths_.run, vm); }

std::string QemuAccess::firmware_folder(VmId vm) const {
  return fmt::format("{}/{:016x}", another_user_ ? shared_ : paths_.data + "/guests", number(vm));
}

void QemuAccess::make_firmware_folder(VmId vm) const {
  real_file_system().make_directory(firmware_folder(vm));
  grant(firmware_folder(vm), "rwx", "--x");
}

void QemuAccess::grant(const std::string& path, const char* owners, const char* qemus) const {
  if (!another_user_) return;
  const std::string text =
      fmt::format("u::{0},u:{1}:{0},u:{2}:{3},g::---,m::{0},o::---", owners, ::geteuid(), qemu_user_.load(), qemus);
  const std::unique_ptr<std::remove_pointer_t<acl_t>, decltype(&acl_free)> list(acl_from_text(text.c_str()), acl_free);
  if (!list || acl_set_file(path.c_str(), ACL_TYPE_ACCESS, list.get()) != 0) fail_system("let QEMU use", path);
}

}  // namespace vmroam
