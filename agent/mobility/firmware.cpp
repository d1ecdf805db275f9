#include "agent/mobility/firmware.hpp"

#include <filesystem>

#include "common/os/process.hpp"
#include "common/os/unix_socket.hpp"

namespace vmroam {
namespace {

constexpr Duration kFetchPatience = 60s;

}  // namespace

Bytes read_fetching(EventLoop& loop, Core& core, const View& view, SectorRange range, Duration patience) {
  Bytes data(range.bytes());
  const auto interest = std::make_shared<char>();
  const Instant deadline = loop.now() + patience;
  while (true) {
    const ReadResult result = core.store.read(view, range, data, Patience::wait);
    if (result.status == ReadResult::Status::done) return data;
    const auto outcome = loop.await<Outcome>(deadline, [&](const auto& done) {
      Misses& misses = core.replication.at(view.vm).misses;
      if (result.damaged.empty()) return misses.demand(view, range, interest, done);
      misses.repair(result.damaged, interest, done);
    });
    if (!outcome)
      fail(Failure::unreachable, "no machine in reach has all of the VM. 'vmctl status' says which one is needed.");
    if (*outcome) throw Error(**outcome);
  }
}

Firmware::Firmware(EventLoop& loop, Core& core, const Paths& paths, VmId vm)
    : loop_(loop),
      core_(core),
      vm_(vm),
      folder_(fmt::format("{}/guests/{:016x}", paths.data, number(vm))),
      tpm_socket_(fmt::format("{}/t{:06x}", paths.run, number(vm) >> 40)) {}

void Firmware::unpack() const {
  remove();
  real_file_system().make_directory(folder_);
  const CheckpointPtr current = core_.store.current(vm_);
  for (const auto& [name, path] : {std::pair(kNvramVolume, nvram_file()), std::pair(kTpmVolume, tpm_file())}) {
    const Volume* volume = current->layout().find(name);
    if (volume == nullptr || volume->size_bytes > kMaxFirmwareBytes) continue;
    const Bytes data = read_fetching(loop_, core_, {vm_, nullptr}, volume->range(), kFetchPatience);
    replace_whole_file(path, text_of(data).substr(0, volume->size_bytes));
  }
}

void Firmware::pack() const {
  for (const auto& [name, path] : {std::pair(kNvramVolume, nvram_file()), std::pair(kTpmVolume, tpm_file())}) {
    if (!std::filesystem::exists(path)) continue;
    const std::string now = read_whole_file(path, kMaxFirmwareBytes);
    const CheckpointPtr current = core_.store.current(vm_);
    if (const Volume* volume = current->layout().find(name); volume != nullptr && volume->size_bytes == now.size()) {
      Bytes stored(volume->range().bytes());
      const bool read =
          core_.store.read({vm_, nullptr}, volume->range(), stored, Patience::wait).status == ReadResult::Status::done;
      if (read && text_of(stored).starts_with(now)) continue;
    }
    if (!now.empty()) core_.store.put_volume(vm_, name, VolumeKind::firmware, bytes_of(now));
  }
}

void Firmware::start_tpm() const {
  if (!is_on_path("swtpm")) fail("this VM has a TPM, which needs swtpm. Install it: sudo apt install swtpm");
  if (folder_.find(',') != std::string::npos || tpm_socket_.find(',') != std::string::npos) {
    fail("swtpm cannot use a path with a comma, like {}. Move VMROAM_HOME.", folder_);
  }
  run_process({"swtpm", "socket", "--daemon", "--terminate", "--tpm2", "--tpmstate", "dir=" + folder_ + ",mode=0600",
               "--ctrl", "type=unixio,mode=0600,path=" + tpm_socket_});
}

// For one whose QEMU never came.
void Firmware::stop_tpm() const {
  constexpr std::array<uint8_t, 4> kShutdown = {0, 0, 0, 3};
  if (const Descriptor control = connect_unix(tpm_socket_)) send_all(control.get(), kShutdown);
  ::unlink(tpm_socket_.c_str());
}

void Firmware::remove() const {
  stop_tpm();
  std::filesystem::remove_all(folder_);
}

}  // namespace vmroam
