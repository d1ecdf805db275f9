#include "vmctl/commands.hpp"

#include <filesystem>
#include <fstream>
#include <nlohmann/json.hpp>

#include "common/os/process.hpp"
#include "common/text.hpp"
#include "vmctl/editor.hpp"
#include "vmctl/machine.hpp"
#include "vmctl/pictures.hpp"
#include "vmctl/reports.hpp"
#include "vmctl/vaults.hpp"

namespace vmroam {
namespace {

using Type = Parameter::Type;

// Puts the result's fields in for each {field}.
std::function<std::string(const Json&)> say(std::string pattern) {
  return [pattern = std::move(pattern)](const Json& result) {
    std::string out;
    size_t next = 0;
    for (size_t open = 0; (open = pattern.find('{', next)) != std::string::npos; next = pattern.find('}', open) + 1) {
      const Json& value = result.at(pattern.substr(open + 1, pattern.find('}', open) - open - 1));
      out += pattern.substr(next, open - next) + (value.is_string() ? value.get<std::string>() : json_text(value));
    }
    return out + pattern.substr(next) + "\n";
  };
}

// The agent has another working folder, so every path that it gets is absolute.
std::string absolute_location(const std::string& location) {
  if (!is_nbd_uri(location)) return std::filesystem::absolute(location);
  const size_t socket = location.find("socket=");
  if (socket == std::string::npos) return location;
  const std::string path = location.substr(socket + 7);
  if (path.starts_with('/') || lowercase(path).starts_with("%2f")) return location;
  return location.substr(0, socket + 7) + percent_encoded(std::filesystem::current_path().string()) + "/" + path;
}

Json import_vm(const Paths& paths, Terminal& terminal, const Json& given) {
  if (given.count("image") + given.count("domain") + given.count("xml") != 1) {
    fail(Failure::usage,
         "say what to import: an image, --domain NAME or --xml FILE. For example: vmctl import desk disk.qcow2");
  }
  for (const char* key : {"memory", "cpus", "uefi", "tpm", "cdrom", "bus", "format"}) {
    if (given.contains(key) && !given.contains("image"))
      fail(Failure::usage, "--{} goes with an image. A domain brings its own.", key);
  }
  Json arguments = given;
  if (given.contains("image")) arguments["image"] = absolute_location(given["image"]);
  return ask_agent(paths, terminal, "import", arguments);
}

Json add_disk(const Paths& paths, Terminal& terminal, const Json& given) {
  Json arguments = given;
  if (given.contains("image")) arguments["image"] = absolute_location(given["image"]);
  return ask_agent(paths, terminal, "disk add", arguments);
}

void open_viewer(Terminal& terminal, const Json& result) {
  if (std::getenv("DISPLAY") == nullptr && std::getenv("WAYLAND_DISPLAY") == nullptr) return;
  if (!is_on_path("virt-viewer")) return terminal.notice("to have the desktop opened for you, install virt-viewer.");
  ProcessOptions options;
  options.detached = true;
  start_process(
      {"virt-viewer", "--attach", "--connect", result.at("libvirt_uri"), "--domain-name", result.at("domain")},
      options);
}

Json resume(const Paths& paths, Terminal& terminal, const Json& arguments) {
  Json result = ask_agent(paths, terminal, "resume", arguments);
  if (!arguments.contains("no_viewer")) open_viewer(terminal, result);
  return result;
}

Json invite(const Paths& paths, Terminal& terminal, const Json& arguments) {
  return ask_agent(paths, terminal, "invite", {{"expires", arguments.value("expires", "1h")}});
}

Json blocks(const Paths& paths, Terminal& terminal, const Json& arguments) {
  Json result = ask_agent(paths, terminal, "blocks", arguments);
  if (!arguments.contains("svg")) return result;
  std::ofstream file(arguments["svg"].get<std::string>());
  if (!(file << blocks_svg(result) << std::flush)) fail_system("write", arguments["svg"].get<std::string>());
  result["svg"] = arguments["svg"];
  return result;
}

std::vector<Parameter> operator+(std::vector<Parameter> left, const std::vector<Parameter>& right) {
  left.insert(left.end(), right.begin(), right.end());
  return left;
}

Parameter endpoint_option() {
  return {"--endpoint", Type::text, "The URL of the bucket's provider (default: Amazon's)"};
}
Parameter region_option() { return {"--region", Type::text, "The bucket's region (default: us-east-1)"}; }

std::vector<Command> machine_commands() {
  const std::vector<Parameter> identity = {
      {"--name", Type::text, "This machine's name in the fleet (default: its host name)"},
      {"--listen", Type::text, "HOST:PORT for the agent (default: *:7440)"},
      {"--advertise", Type::text, "The host that others should dial, if it is not one of this machine's own"}};
  const Parameter peer{"name", Type::text, "The other machine", true};
  return {
      {"init", "Found a fleet, and start its directory and agent here", "vmctl init --name home",
       identity + std::vector<Parameter>{{"--directory-listen", Type::text,
                                          "HOST:PORT for the directory (default: port 7441)"}},
       say("{name} has founded a fleet. 'vmctl invite' prints a token for the next machine."), init_fleet},
      {"invite",
       "Print a token that lets one more machine join",
       "vmctl invite --expires 10m",
       {{"--expires", Type::text, "How long it is good for (default: 1h)"}},
       say("{token}"),
       invite},
      {"join", "Join a fleet, and start the agent here", "vmctl join vmroam1-... --name work",
       std::vector<Parameter>{
           {"token", Type::text, "From 'vmctl invite'; - reads it from standard input"},
           {"--vault", Type::text,
            "In place of a token: the bucket or folder of a vault, whose recovery code is read from standard input"},
           endpoint_option(),
           region_option(),
           {"--again", Type::flag,
            "As a new member that keeps its blocks, if this machine was removed or is a copy of another"}} +
           identity,
       say("{name} has joined the fleet."), join_fleet},
      {"up", "Start this machine's daemons", "vmctl up", {}, say("{name} is up."), bring_up},
      {"down",
       "Send what other machines and vaults lack, hand them idle VMs, and stop the daemons",
       "vmctl down",
       {{"--force", Type::flag, "At once, even while a guest or client is connected; that waits until 'vmctl up'"}},
       say("This machine is down."),
       take_down},
      {"peers", "List the other machines", "vmctl peers", {}, peers_text},
      {"peer set",
       "Set how this machine uses the link to another",
       "vmctl peer set home --link metered",
       {peer,
        {"--link", Type::text, "auto, lan, wan or metered"},
        {"--limit", Type::text, "The most background data each way, like 2M (bytes a second) or 20Mbit; none lifts it"},
        {"--address", Type::text, "Dial it at this HOST:PORT and nowhere else; auto undoes it"}},
       peer_text},
      {"peer remove",
       "Revoke a machine everywhere",
       "vmctl peer remove old-laptop",
       {peer},
       say("{removed} has been removed.")},
      {"directory found",
       "Rebuild the directory on this machine, from what the agents know",
       "vmctl directory found",
       {{"--directory-listen", Type::text, "HOST:PORT for it (default: port 7441)"}},
       say("The directory is on {name} now, at {directory_listen}. Older tokens no longer work."),
       found_directory},
      {"doctor",
       "Check this machine and its links, and say how to mend what is wrong",
       "vmctl doctor",
       {{"--trial", Type::flag, "Save and restore a tiny guest, even if libvirt and QEMU have not changed"}},
       doctor_text,
       doctor},
      {"repair",
       "Rebuild this machine's damaged files from what survives, while it is down",
       "vmctl repair",
       {},
       repair_text,
       repair},
      {"config get",
       "Print one setting, or all",
       "vmctl config get max_lag",
       {{"key", Type::text, "The setting"}},
       config_text,
       get_config},
      {"config set",
       "Change a setting in config.toml",
       "vmctl config set max_lag 5m",
       {{"key", Type::text, "The setting", true}, {"value", Type::text, "Its new value", true}},
       say("{key} = {value}"),
       set_config},
  };
}

std::vector<Command> vm_commands() {
  const Parameter vm{"vm", Type::text, "The VM", true};
  const Parameter vm_at{"vm", Type::text,
                        "The VM, or VM@POINT for a snapshot, a branch, a backup or an automatic checkpoint", true};
  const Parameter force{"--force", Type::flag,
                        "Take it from a machine that is out of reach, at the newest complete checkpoint"};
  const Parameter disk{"--disk", Type::text, "Which disk (default: the first)"};
  const Parameter from{"--from", Type::text, "The URI of the libvirt that has it, and that reads what you may not"};
  const std::vector<Parameter> hardware = {
      {"--memory", Type::size, "Its memory (default: 4G)"},
      {"--cpus", Type::count, "Its processors (default: 2)"},
      {"--cdrom", Type::cds, "An ISO image to install from; give it again for a second drive"},
      {"--bus", Type::text, "virtio (default), or sata for a guest with no virtio drivers"},
      {"--uefi", Type::flag, "Boot through UEFI"},
      {"--tpm", Type::flag, "Give it a TPM 2.0"}};
  return {
      {"create", "Make a new desktop VM", "vmctl create desk --size 40G --cdrom debian.iso",
       std::vector<Parameter>{
           vm,
           {"--size", Type::size, "Its disk's size", true},
           {"--os", Type::text, "linux (default), or windows for all that the installer of Windows 11 needs"}} +
           hardware,
       say("Created {name}. Run it: vmctl resume {name}")},
      {"import", "Make a VM of an image, or of a libvirt domain; the original is not changed",
       "vmctl import desk --domain debian12",
       std::vector<Parameter>{
           vm,
           {"image", Type::text, "A disk image, perhaps in an archive; an OVA or OVF; or an NBD URI"},
           {"--domain", Type::text, "A stopped libvirt domain, your own or the system's"},
           from,
           {"--xml", Type::path, "A file of domain XML"},
           {"--format", Type::text, "The image's format, so that it is not guessed"}} +
           hardware,
       say("Imported {name}. Run it: vmctl resume {name}"), import_vm},
      {"export",
       "Write a VM's disk to a plain image, or all of it to a folder for plain libvirt",
       "vmctl export desk desk.qcow2",
       {vm_at,
        {"file", Type::path, "The image to write, or the folder for --all", true},
        disk,
        {"--all", Type::flag, "Every disk, the UEFI variables, the TPM's state and a domain's XML"},
        {"--salvage", Type::flag, "Fill what is lost from older versions or with zeros, and list it"},
        {"--format", Type::text, "raw or qcow2 (default: qcow2 for a .qcow2 file and for --all, else raw)"}},
       export_text},
      {"resume",
       "Run a VM here: boot it, restore it, or move it live",
       "vmctl resume desk",
       {vm,
        force,
        {"--cold", Type::flag, "Shut it down first, or give up its saved memory"},
        {"--new-firmware", Type::flag, "Like --cold, and give up its UEFI variables, to boot with other firmware"},
        {"--no-viewer", Type::flag, "Do not open virt-viewer"}},
       say("{name} is {state} on {primary}."),
       resume},
      {"suspend",
       "Save a VM's memory with its disk, wherever it runs",
       "vmctl suspend desk",
       {vm},
       say("{name} is suspended.")},
      {"edit",
       "Edit a VM's domain XML in $EDITOR, for all machines",
       "EDITOR=nano vmctl edit desk",
       {vm},
       edit_text,
       edit_definition},
      {"stop",
       "Shut a VM down, wherever it runs",
       "vmctl stop desk",
       {vm, {"--force", Type::flag, "Pull its plug"}},
       say("{name} is stopped.")},
      {"attach",
       "Serve a VM's disk over NBD on this machine, and print its URI",
       "nbdinfo \"$(vmctl attach desk)\"",
       {vm_at, disk, force, {"--read-only", Type::flag, "Serve a fixed checkpoint, and take nothing over"}},
       say("{uri}")},
      {"detach",
       "End this machine's attachments of a VM",
       "vmctl detach desk",
       {vm, {"--force", Type::flag, "Even if a client is connected"}},
       say("{name} is detached.")},
      {"sync",
       "Wait until a machine or a vault has all that is written so far",
       "vmctl sync desk --to nas",
       {vm, {"--to", Type::text, "That machine or vault (default: this one)"}},
       say("{machine} has all of {name}.")},
      {"set",
       "Change a VM's settings",
       "vmctl set desk --memory 8G --cpus 4",
       {vm,
        {"--memory", Type::size, "Its memory, from its next boot on"},
        {"--cpus", Type::count, "Its processors, from its next boot on"},
        {"--cdrom", Type::cd, "The ISO image in its first CD drive, at once; none empties that"},
        {"--size", Type::size, "Grow a disk to this size"},
        disk,
        {"--protection", Type::text, "What a flush waits for: local, or also a LAN peer"}},
       set_text},
      {"rename",
       "Give a VM another name on all machines",
       "vmctl rename desk office",
       {vm, {"name", Type::text, "Its new name", true}},
       say("{old_name} is now {name}.")},
      {"disk list", "List a VM's disks", "vmctl disk list desk", {vm}, disks_text},
      {"disk add",
       "Give a stopped VM another disk",
       "vmctl disk add desk --size 100G",
       {vm,
        {"disk", Type::text, "Its name, like vdb for virtio or sdb for SATA (default: the next free one)"},
        {"--size", Type::size, "The size of an empty disk"},
        {"--image", Type::text, "An image to copy, as for import"},
        {"--format", Type::text, "The image's format, so that it is not guessed"},
        from},
       say("{name} has a new disk, {disk}."),
       add_disk},
      {"disk remove",
       "Remove a disk from a stopped VM, on all machines",
       "vmctl disk remove desk vdb",
       {vm, {"disk", Type::text, "The disk", true}},
       say("Removed {removed} from {name}.")},
      {"offline",
       "Fetch all of a VM, and reserve it for this machine",
       "vmctl offline desk",
       {vm},
       say("{name} is all on {reserved_for}, and reserved for it. Afterwards: vmctl online {name}")},
      {"online", "End a VM's reservation", "vmctl online desk", {vm}, say("{name} is free to move.")},
      {"clone",
       "Make a new VM that shares another's blocks",
       "vmctl clone desk@monday experiment",
       {vm_at, {"name", Type::text, "The new VM", true}},
       say("Created {name}.")},
      {"verify",
       "Check this machine's copy of a VM, and mend it from the others",
       "vmctl verify desk",
       {vm,
        {"--repair", Type::flag, "Fetch what is damaged from a holder, as it does in any case"},
        {"--zero-lost", Type::flag, "Write zeros over what is damaged on every machine"}},
       verify_text},
      {"delete",
       "Delete a VM on every machine",
       "vmctl delete desk",
       {vm,
        {"--force", Type::flag, "Even if the machine that last ran it is out of reach"},
        {"--now", Type::flag, "Free its space at once; it cannot be had back"}},
       delete_text},
      {"undelete",
       "Bring back a VM that was deleted in the last 7 days, or that a vault has backups of",
       "vmctl undelete desk",
       {{"vm", Type::text, "The VM, or VM@POINT for one of its backups", true},
        {"--as", Type::text, "Under this name"}},
       say("{name} is back. Run it: vmctl resume {name}")},
      {"list", "List the VMs", "vmctl list", {}, list_text},
      {"status",
       "Show where each VM is, and how current each machine",
       "vmctl status desk",
       {{"vm", Type::text, "Only this VM"}, {"--watch", Type::flag, "Keep it up to date"}},
       status_text},
      {"blocks",
       "Show who wrote and who holds each part of a disk",
       "vmctl blocks desk --map",
       {vm,
        disk,
        {"--offset", Type::size, "From this byte on"},
        {"--length", Type::size, "For this many bytes"},
        {"--map", Type::flag, "Draw it, by owner and by what is here"},
        {"--svg", Type::path, "Draw it for each machine, into this file"}},
       blocks_text,
       blocks},
  };
}

std::vector<Command> history_commands() {
  const Parameter vm{"vm", Type::text, "The VM", true};
  const Parameter snapshot{"name", Type::text, "The snapshot, or an automatic checkpoint; to restore, also a backup",
                           true};
  const Parameter branch{"name", Type::text, "The branch, if there are several"};
  return {
      {"snapshot create",
       "Name a VM's disks as they are now, also while it runs",
       "vmctl snapshot create desk before-upgrade",
       {vm, {"name", Type::text, "Its name (default: the time)"}},
       say("Created snapshot {snapshot} of {name}.")},
      {"snapshot list",
       "List a VM's snapshots and backups, and this machine's automatic checkpoints",
       "vmctl snapshot list desk",
       {vm},
       labels_text},
      {"snapshot restore",
       "Make a VM what it was, keeping what it is as a snapshot",
       "vmctl snapshot restore desk before-upgrade",
       {vm, snapshot},
       say("{name} is back at {restored}. To undo that: vmctl snapshot restore {name} {undo}")},
      {"snapshot delete",
       "Delete a snapshot on every machine",
       "vmctl snapshot delete desk before-upgrade",
       {vm, snapshot},
       say("Deleted {deleted}.")},
      {"branch list", "List the work that takeovers have left behind", "vmctl branch list desk", {vm}, labels_text},
      {"branch adopt",
       "Make a branch the main history, and the main history a branch",
       "vmctl branch adopt desk home-1",
       {vm, branch},
       say("{name} goes on from {adopted}. What it was is now branch {undo}.")},
      {"branch delete",
       "Delete a branch on every machine",
       "vmctl branch delete desk home-1",
       {vm, branch},
       say("Deleted {deleted}.")},
  };
}

std::vector<Command> vault_commands() {
  const Parameter vault{"name", Type::text, "The vault", true};
  return {
      {"vault add",
       "Make an encrypted vault in a bucket or a folder, for backups and for PCs that are never on together",
       "vmctl vault add usb /media/me/stick/vmroam",
       {vault,
        {"location", Type::text,
         "A folder, or s3://BUCKET/PREFIX with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or a prompt", true},
        endpoint_option(),
        region_option()},
       vault_added_text,
       add_vault},
      {"vault list",
       "Show each vault's size, its requests, and how current it is",
       "vmctl vault list",
       {},
       vaults_text},
      {"vault set",
       "Change a vault's settings",
       "vmctl vault set cloud --keep 7d,4w,6m",
       {vault,
        {"--path", Type::path, "Where its folder is on this machine"},
        {"--limit", Type::text,
         "The most background data each way from this machine, like 2M or 20Mbit; none lifts it"},
        {"--keep", Type::text,
         "For how many hours, days, weeks, months and years a backup stays (default: 24h,7d,4w,6m)"},
        {"--parking", Type::text, "yes, or no for a store that does not show each write at once"},
        {"--credentials", Type::flag, "Take new ones for all machines, from the environment or a prompt"}},
       vault_text,
       set_vault},
      {"vault check",
       "Read all of a vault, and verify it",
       "vmctl vault check cloud",
       {vault, {"--discard", Type::flag, "Delete the objects that cannot be read"}},
       vault_check_text},
      {"vault collect",
       "Free the space of what a vault no longer keeps, as the agents do by themselves",
       "vmctl vault collect cloud",
       {vault, {"--now", Type::flag, "Delete it at once, and not after a day"}},
       vault_collect_text},
      {"vault forget",
       "Delete the backups of a deleted VM from a vault",
       "vmctl vault forget cloud desk",
       {vault, {"vm", Type::text, "The deleted VM", true}},
       say("{name} has no backups of {forgotten} any more. 'vmctl vault collect {name} --now' frees their space at "
           "once.")},
      {"vault remove",
       "Stop using a vault, on all machines",
       "vmctl vault remove cloud",
       {vault},
       say("{removed} has been removed. Its files are still in {location}, for you to delete.")},
  };
}

}  // namespace

std::string Parameter::key() const {
  std::string result = name.substr(name.find_first_not_of('-'));
  std::ranges::replace(result, '-', '_');
  return result;
}

const std::vector<Command>& all_commands() {
  static const std::vector<Command> commands = [] {
    std::vector<Command> all = machine_commands();
    for (const std::vector<Command>& more : {vm_commands(), history_commands(), vault_commands()})
      all.insert(all.end(), more.begin(), more.end());
    return all;
  }();
  return commands;
}

}  // namespace vmroam
