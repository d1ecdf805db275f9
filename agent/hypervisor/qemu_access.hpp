// Where QEMU finds our sockets and firmware files. Safe on any thread.
//
// Under qemu:///session that is our own folders. Under qemu:///system QEMU is another user, who cannot enter those, so
// it gets a folder in /tmp whose access lists name that one user.
#pragma once

#include <optional>

#include "common/config/paths.hpp"
#include "common/model/ids.hpp"
#include "common/os/mutex.hpp"
#include "common/os/unix_socket.hpp"

namespace vmroam {

class QemuAccess {
 public:
  // `serve_disks` serves each connection to the NBD socket that another user's QEMU gets.
  QemuAccess(Paths paths, MachineId machine, std::function<void(int fd)> serve_disks);
  ~QemuAccess() { close(); }

  // Sets whom QEMU runs as, or nobody if as us. For another user, it makes the folder and the NBD socket. Call it
  // before any of the others.
  void open_to(std::optional<uid_t> qemu_user);
  // Closes that socket and its connections, for good.
  void close();
  bool is_another_user() const;

  // These return the sockets at which QEMU finds the disks and a VM's TPM.
  std::string nbd_socket() const;
  std::string tpm_socket(VmId vm) const;
  // Returns where the TPM's socket is if its usual path would be too long, and where agents up to 0.2.0 put it.
  std::string tpm_socket_in_run_folder(VmId vm) const;
  // These name the folder of a VM's firmware files, and make it so that QEMU may enter.
  std::string firmware_folder(VmId vm) const;
  void make_firmware_folder(VmId vm) const;
  // Lets QEMU read and write a file, and lets us go on doing so after libvirt has given it to QEMU's user.
  void share(const std::string& file) const { grant(file, "rw-", "rw-"); }

 private:
  void grant(const std::string& path, const char* owners, const char* qemus) const;

  const Paths paths_;
  const std::string shared_;
  const std::function<void(int)> serve_disks_;
  std::atomic<bool> another_user_ = false;
  std::atomic<uid_t> qemu_user_ = 0;
  Mutex mutex_;
  bool closed_ GUARDED_BY(mutex_) = false;
  std::optional<UnixServer> server_ GUARDED_BY(mutex_);
};

}  // namespace vmroam
