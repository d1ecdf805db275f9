#include "agent/guests/firmware.hpp"

#include <filesystem>

#include "agent/api/block_api.hpp"
#include "common/os/process.hpp"
#include "common/units.hpp"

namespace vmroam {
namespace {

// A TPM whose QEMU never came is still there. It answers, and tidies up, before it hangs up.
void end_tpm(const std::string& socket) {
  constexpr std::array<uint8_t, 4> kShutdown = {0, 0, 0, 3};
  if (const Descriptor control = connect_unix(socket); control && send_all(control.get(), kShutdown)) {
    set_receive_timeout(control.get(), 2s);
    for (std::array<uint8_t, 16> answer{}; receive_some(control.get(), answer) != 0;) {
    }
  }
  ::unlink(socket.c_str());
}

}  // namespace

void require_swtpm() {
  // libvirt takes no TPM of any kind unless it finds the tools too.
  if (!is_on_path("swtpm") || !is_on_path("swtpm_setup"))
    fail("this VM has a TPM, which needs swtpm. Install it: sudo apt install swtpm swtpm-tools");
}

void convert_variables(const std::string& path, const std::string& format) {
  const std::string present = FlashFile::at(path).format;
  if (present == format) return;
  const std::string converted = path + ".new";
  run_process({"qemu-img", "convert", "-f", present, "-O", format, path, converted});
  replace_whole_file(path, read_whole_file(converted, kMaxFirmwareBytes));
  ::unlink(converted.c_str());
}

void Firmware::prepare(const CheckpointPtr& checkpoint, const FirmwareNeeds& needs) const {
  remove();
  host_.access.make_firmware_folder(vm_);
  const Outcome error = attempt([&] {
    for (const auto& [name, path] : {std::pair(kNvramVolume, nvram_file()), std::pair(kTpmVolume, tpm_file())}) {
      const Volume* volume = checkpoint->layout().find(name);
      if (volume == nullptr || volume->size_bytes > kMaxFirmwareBytes) continue;
      replace_whole_file(
          path, text_of(read_fetching(host_, {vm_, checkpoint}, volume->range())).substr(0, volume->size_bytes));
    }
    // libvirt would make the variables' file as one that we may not read.
    if (needs.uefi && !needs.keeps_variables)
      replace_whole_file(nvram_file(), read_whole_file(needs.uefi->blank_variables.path, kMaxFirmwareBytes));
    if (needs.uefi) fit_variables_to(*needs.uefi);
    if (::access(nvram_file().c_str(), F_OK) == 0) host_.access.share(nvram_file());
    if (needs.tpm) start_tpm();
  });
  if (!error) return;
  remove();  // so that the end of the run takes nothing for the guest's work
  throw Error(*error);
}

// They are stored in the format of the machine that last ran the guest.
void Firmware::fit_variables_to(const UefiFirmware& uefi) const {
  const FlashFile ours = FlashFile::at(nvram_file());
  if (const uint64_t size = uefi.blank_variables.size_bytes; size != 0 && size != ours.size_bytes) {
    fail(
        "the VM has {} of UEFI variables, and {} needs {}. Name its own firmware with 'vmctl edit', or give up its "
        "variables, such as its boot entries: vmctl resume {} --new-firmware",
        format_size(ours.size_bytes), uefi.code.path, format_size(size), host_.name_of(vm_));
  }
  convert_variables(nvram_file(), uefi.code.format);
}

void Firmware::pack() const {
  Store& store = host_.core.store;
  for (const auto& [name, path] : {std::pair(kNvramVolume, nvram_file()), std::pair(kTpmVolume, tpm_file())}) {
    if (::access(path.c_str(), R_OK) != 0) continue;
    const std::string now = read_whole_file(path, kMaxFirmwareBytes);
    const Layout layout = store.head_layout(vm_);
    if (const Volume* volume = layout.find(name); volume != nullptr && volume->size_bytes == now.size()) {
      Bytes stored(volume->range().bytes());
      const bool read = store.read({vm_, nullptr}, volume->range(), stored, Blocking::wait) == ReadResult::done;
      if (read && text_of(stored).starts_with(now)) continue;
    }
    if (!now.empty()) store.put_volume(vm_, name, VolumeKind::firmware, bytes_of(now));
  }
}

void Firmware::start_tpm() const {
  const std::string socket = host_.access.tpm_socket(vm_);
  require_swtpm();
  if ((folder_ + socket).find(',') != std::string::npos)
    fail("swtpm cannot use a path with a comma, like {}. Move VMROAM_HOME.", folder_);
  const Outcome error = attempt([&] {
    run_process({"swtpm", "socket", "--daemon", "--terminate", "--tpm2", "--tpmstate", "dir=" + folder_ + ",mode=0600",
                 "--ctrl", "type=unixio,mode=0600,path=" + socket, "--pid", "file=" + folder_ + "/swtpm.pid"});
  });
  if (error && std::string_view(error->what()).find("Permission denied") != std::string_view::npos &&
      ::access("/etc/apparmor.d/usr.bin.swtpm", F_OK) == 0) {
    fail(
        "{}\nAppArmor may keep swtpm out of that folder. Add the line 'owner \"{}/**\" rwk,' to "
        "/etc/apparmor.d/local/usr.bin.swtpm, and run: sudo systemctl reload apparmor",
        error->what(), std::filesystem::weakly_canonical(socket).parent_path().string());
  }
  if (error) throw Error(*error);
  host_.access.share(socket);
}

void Firmware::remove() const {
  end_tpm(host_.access.tpm_socket(vm_));
  end_tpm(host_.access.tpm_socket_in_run_folder(vm_));
  std::error_code ignored;  // swtpm may be removing its own files
  std::filesystem::remove_all(folder_, ignored);
}

}  // namespace vmroam
