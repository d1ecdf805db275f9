#include "agent/guests/firmware.hpp"

#include <filesystem>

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

std::string nvram_file_of(const QemuAccess& access, VmId vm) { return access.firmware_folder(vm) + "/uefi.vars"; }

std::array<std::pair<std::string, std::string>, 2> Firmware::files_of(VmId vm) const {
  return {
      {{kNvramVolume, nvram_file_of(access_, vm)}, {kTpmVolume, access_.firmware_folder(vm) + "/" + kTpmStateFile}}};
}

void Firmware::prepare(VmId vm, const CheckpointPtr& checkpoint, const FirmwareNeeds& needs) const {
  const std::string nvram = nvram_file_of(access_, vm);
  remove(vm);
  access_.make_firmware_folder(vm);
  const Outcome error = attempt([&] {
    for (const auto& [name, path] : files_of(vm)) {
      const Volume* volume = checkpoint->layout().find(name);
      if (volume == nullptr || volume->size_bytes > kMaxFirmwareBytes) continue;
      replace_whole_file(path, text_of(blocks_.read({vm, checkpoint}, volume->range())).substr(0, volume->size_bytes));
    }
    // libvirt would make the variables' file as one that we may not read.
    if (needs.uefi && !needs.keeps_variables)
      replace_whole_file(nvram, read_whole_file(needs.uefi->blank_variables.path, kMaxFirmwareBytes));
    if (needs.uefi) fit_variables_to(vm, *needs.uefi);
    if (::access(nvram.c_str(), F_OK) == 0) access_.share(nvram);
    if (needs.tpm) start_tpm(vm);
  });
  if (!error) return;
  remove(vm);  // so that the end of the run takes nothing for the guest's work
  throw Error(*error);
}

// They are stored in the format of the machine that last ran the guest.
void Firmware::fit_variables_to(VmId vm, const UefiFirmware& uefi) const {
  const std::string nvram = nvram_file_of(access_, vm);
  const FlashFile ours = FlashFile::at(nvram);
  if (const uint64_t size = uefi.blank_variables.size_bytes; size != 0 && size != ours.size_bytes) {
    fail(
        "the VM has {} of UEFI variables, and {} needs {}. Name its own firmware with 'vmctl edit', or give up its "
        "variables, such as its boot entries: vmctl resume {} --new-firmware",
        format_size(ours.size_bytes), uefi.code.path, format_size(size), vms_.name_of(vm));
  }
  convert_variables(nvram, uefi.code.format);
}

void Firmware::store(VmId vm) const {
  for (const auto& [name, path] : files_of(vm)) {
    if (::access(path.c_str(), R_OK) != 0) continue;
    const std::string now = read_whole_file(path, kMaxFirmwareBytes);
    const Layout layout = store_.head_layout(vm);
    if (const Volume* volume = layout.find(name); volume != nullptr && volume->size_bytes == now.size()) {
      Bytes stored(volume->range().bytes());
      const bool read = store_.read({vm, nullptr}, volume->range(), stored, Blocking::wait) == ReadResult::done;
      if (read && text_of(stored).starts_with(now)) continue;
    }
    if (!now.empty()) store_.put_volume(vm, name, VolumeKind::firmware, bytes_of(now));
  }
}

void Firmware::start_tpm(VmId vm) const {
  const std::string folder = access_.firmware_folder(vm);
  const std::string socket = access_.tpm_socket(vm);
  require_swtpm();
  if ((folder + socket).find(',') != std::string::npos)
    fail("swtpm cannot use a path with a comma, like {}. Move VMROAM_HOME.", folder);
  const Outcome error = attempt([&] {
    run_process({"swtpm", "socket", "--daemon", "--terminate", "--tpm2", "--tpmstate", "dir=" + folder + ",mode=0600",
                 "--ctrl", "type=unixio,mode=0600,path=" + socket, "--pid", "file=" + folder + "/swtpm.pid"});
  });
  if (error && std::string_view(error->what()).find("Permission denied") != std::string_view::npos &&
      ::access("/etc/apparmor.d/usr.bin.swtpm", F_OK) == 0) {
    fail(
        "{}\nAppArmor may keep swtpm out of that folder. Add the line 'owner \"{}/**\" rwk,' to "
        "/etc/apparmor.d/local/usr.bin.swtpm, and run: sudo systemctl reload apparmor",
        error->what(), std::filesystem::weakly_canonical(socket).parent_path().string());
  }
  if (error) throw Error(*error);
  access_.share(socket);
}

void Firmware::remove(VmId vm) const {
  end_tpm(access_.tpm_socket(vm));
  end_tpm(access_.tpm_socket_in_run_folder(vm));
  std::error_code ignored;  // swtpm may be removing its own files
  std::filesystem::remove_all(access_.firmware_folder(vm), ignored);
}

}  // namespace vmroam
