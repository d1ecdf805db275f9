#include "vmctl/reports.hpp"

#include <fmt/core.h>

#include <nlohmann/json.hpp>
#include <sstream>

#include "common/text.hpp"
#include "common/units.hpp"
#include "vmctl/table.hpp"

namespace vmroam {
namespace {

std::string text(const Json& object, const char* field) { return object.at(field).get<std::string>(); }
std::string size(const Json& object, const char* field) { return format_size(object.at(field).get<uint64_t>()); }
std::string seconds(const Json& object, const char* field) {
  return format_duration(from_seconds(object.at(field).get<double>()));
}
std::string names(const Json& array) { return joined(array.get<std::vector<std::string>>()); }

std::string pace(const Json& object) {
  if (object.at("seconds_left").is_null()) return "";
  return fmt::format(", {}/s, {} left", size(object, "rate_bytes_per_second"), seconds(object, "seconds_left"));
}

// For the last column of a table on 80 columns.
std::vector<std::string> wrapped(const std::string& sentences) {
  constexpr size_t kColumns = 56;
  std::vector<std::string> lines(1);
  std::istringstream words(sentences);
  for (std::string word; words >> word;) {
    if (!lines.back().empty() && lines.back().size() + word.size() >= kColumns) lines.emplace_back();
    lines.back() += (lines.back().empty() ? "" : " ") + word;
  }
  return lines;
}

std::string damage_text(const Json& ranges, size_t most) {
  std::string out;
  for (size_t index = 0; index < std::min(most, ranges.size()); ++index) {
    const Json& range = ranges[index];
    out += fmt::format("  damaged: {} at byte {} of {}\n", size(range, "length"), range.at("offset").get<uint64_t>(),
                       text(range, "disk"));
  }
  return ranges.size() > most ? out + "  and more; 'vmctl verify' lists it all\n" : out;
}

std::string lines_of(const Json& sentences, const char* indent = "") {
  std::string out;
  for (const Json& sentence : sentences) out += indent + sentence.get<std::string>() + "\n";
  return out;
}

// An agent of an older release does not say when.
std::string absence(const Json& machine) {
  if (machine.at("reachable").get<bool>()) return "";
  if (!machine.contains("last_heard")) return "out of reach";
  return machine["last_heard"].is_null() ? "never heard"
                                         : fmt::format("last heard {} ago", seconds(machine, "last_heard_seconds"));
}

std::string replica_state(const Json& replica, bool knows_newest) {
  if (replica.value("may_have_newer_work", false)) return "may have newer work";
  if (replica.at("partial").get<bool>()) return "partial: a cache, which does not count as a copy";
  if (replica.at("current").get<bool>()) {
    if (!replica.at("reachable").get<bool>()) return "had all that is known here";
    return knows_newest ? "current" : "has all that is known here";
  }
  std::string state =
      replica.at("behind_bytes") == 0 ? "catching up" : size(replica, "behind_bytes") + " behind" + pace(replica);
  if (!replica.at("seconds_left").is_null()) return state;
  return state + (replica.at("lag_seconds").is_null()
                      ? "; no complete copy yet"
                      : fmt::format("; complete as of {} ago", seconds(replica, "lag_seconds")));
}

std::string fill_bar(const Json& replica, uint64_t data_bytes) {
  constexpr uint64_t kCells = 10;
  const uint64_t behind = replica.at("behind_bytes");
  const uint64_t empty = behind == 0 ? 0 : std::min(kCells, behind * kCells / std::max<uint64_t>(data_bytes, 1) + 1);
  return fmt::format("[{:#<{}}{:.<{}}]", "", kCells - empty, "", empty);
}

std::string vm_text(const Json& vm) {
  std::string out =
      fmt::format("{}: {}{} on {}{}, {} of data\n", text(vm, "name"), text(vm, "state"),
                  vm.value("parked", false) ? " and parked" : "", text(vm, "primary"),
                  vm.at("primary_reachable").get<bool>() ? "" : " (out of reach)", size(vm, "data_bytes"));
  const Json maybe_taken_by = vm.value("maybe_taken_by", Json::array());
  const bool knows_newest = vm.at("primary_reachable").get<bool>() && maybe_taken_by.empty();
  Table replicas;
  for (const Json& replica : vm.at("replicas")) {
    replicas.add({text(replica, "machine"), fill_bar(replica, vm.at("data_bytes")),
                  replica_state(replica, knows_newest), absence(replica)});
  }
  out += replicas.text("  ");
  for (const Json& replica : vm.at("replicas")) {
    if (replica.contains("trouble"))
      out += fmt::format("  on {}: {}\n", text(replica, "machine"), text(replica, "trouble"));
  }
  if (!maybe_taken_by.empty()) {
    out += fmt::format("  if you took it over on {} while this machine was off, that work is not here\n",
                       joined(maybe_taken_by.get<std::vector<std::string>>(), " or "));
  }
  if (vm.at("missing_bytes") != 0) out += fmt::format("  {} is not here yet{}\n", size(vm, "missing_bytes"), pace(vm));
  if (vm.at("only_here_bytes") != 0)
    out += fmt::format("  {} exists only on this machine\n", size(vm, "only_here_bytes"));
  if (!vm.at("waiting_for").empty()) {
    out += fmt::format("  a read is waiting for {}: switch it on, or run 'vmctl up' there\n", names(vm["waiting_for"]));
  } else if (vm.at("waiting").get<bool>()) {
    out += "  a read is waiting for blocks that no machine in reach has\n";
  }
  if (vm.at("protection") == "peer") {
    out += vm.at("protection_in_effect") == "peer"
               ? "  protection: peer\n"
               : "  protection: fallen back to local, because no LAN peer is keeping up\n";
  }
  if (!vm.at("reserved_for").is_null())
    out += fmt::format("  reserved for offline work on {}\n", text(vm, "reserved_for"));
  for (const Json& branch : vm.at("branches")) {
    out += fmt::format("  {}branch {}: work on {} that is not in the main history{}\n",
                       branch.value("new", false) ? "new " : "", text(branch, "name"), text(branch, "machine"),
                       branch.at("holders").empty() ? "; no machine has all of it" : "");
  }
  if (vm.value("kept_for_absent_bytes", 0UL) != 0) {
    out += fmt::format("  {} is kept for {}, which may have a branch from before a takeover\n",
                       size(vm, "kept_for_absent_bytes"), names(vm["kept_for"]));
  }
  out += damage_text(vm.at("damaged"), 3);
  if (vm.contains("trouble")) out += fmt::format("  trouble: {}\n", text(vm, "trouble"));
  return out;
}

std::string power_off_text(const Json& result) {
  std::string dangers;
  std::string needs;
  std::string parkings;
  for (const Json& vm : result["vms"]) {
    if (vm.contains("can_park_on"))
      parkings += fmt::format("  Leave {} in reach until then, so that {} can be parked there.\n",
                              text(vm, "can_park_on"), text(vm, "name"));
    dangers += lines_of(vm.value("unsafe_because", Json::array()), "  ");
    if (vm.value("needed_because", Json()).is_string()) needs += fmt::format("  {}\n", text(vm, "needed_because"));
    if (!vm.at("safe_to_power_off").get<bool>() && !vm.contains("unsafe_because"))
      dangers += fmt::format("  {} is in use here, or has work that is nowhere else.\n", text(vm, "name"));
  }
  if (!dangers.empty()) return "Not safe to power off:\n" + dangers;
  if (!needs.empty()) return "Powering off loses nothing, but the other machines would need this one:\n" + needs;
  return "Safe to power off.\n" + parkings;
}

}  // namespace

std::string peer_text(const Json& peer) { return peers_text({{"peers", Json::array({peer})}}); }

std::string peers_text(const Json& result) {
  if (result.at("peers").empty()) return "No other machines yet. 'vmctl invite' prints a token for one.\n";
  Table table;
  table.add({"NAME", "LINK", "ROUND TRIP", "SENT", "RECEIVED", ""});
  for (const Json& peer : result["peers"]) {
    std::vector<std::string> notes;
    if (peer.at("relayed").get<bool>()) notes.emplace_back("through the directory");
    if (peer.at("limit_bytes_per_second") != 0)
      notes.push_back(fmt::format("limit {}/s", size(peer, "limit_bytes_per_second")));
    if (!peer.at("reachable").get<bool>() && peer.contains("last_heard")) notes.push_back(absence(peer));
    if (peer.contains("trouble")) notes.push_back(peer["trouble"]);
    table.add(
        {text(peer, "name"), text(peer, "link"),
         peer.at("reachable").get<bool>() ? fmt::format("{:.1f} ms", peer.at("rtt_ms").get<double>()) : "out of reach",
         size(peer, "sent_bytes"), size(peer, "received_bytes"), joined(notes)});
  }
  return table.text();
}

std::string list_text(const Json& result) {
  std::string deleted;
  for (const Json& vm : result.value("deleted", Json::array())) {
    deleted += fmt::format("Deleted: {0}. Until {1}, this brings it back: vmctl undelete {0}\n", text(vm, "name"),
                           text(vm, "kept_until").substr(0, 10));
  }
  if (result.at("vms").empty()) return "No VMs yet. Make one with 'vmctl create' or 'vmctl import'.\n" + deleted;
  Table table;
  table.add({"NAME", "STATE", "PRIMARY", "DATA", "NOT HERE YET", "ONLY HERE"});
  for (const Json& vm : result["vms"]) {
    table.add({text(vm, "name"), text(vm, "state"), text(vm, "primary"), size(vm, "data_bytes"),
               size(vm, "missing_bytes"), size(vm, "only_here_bytes")});
  }
  return table.text() + deleted;
}

std::string status_text(const Json& result) {
  if (!result.contains("vms")) return vm_text(result);
  const Json& directory = result.at("directory");
  std::string out = fmt::format("This is {}. ", text(result.at("machine"), "name"));
  out += directory.at("machine").is_null()
             ? "The fleet has no directory.\n"
             : fmt::format("The directory, on {}, is {}.\n", text(directory, "machine"),
                           directory.at("reachable").get<bool>() ? "in reach" : "out of reach");
  if (result["machine"].value("metered", false)) out += "The network is metered: only what a guest reads is fetched.\n";
  if (result["machine"].value("on_battery", false))
    out += "On battery: changes cross a WAN later, and no warm memory is sent.\n";
  if (result["machine"].contains("trouble")) out += fmt::format("Trouble: {}\n", text(result["machine"], "trouble"));
  for (const Json& vm : result["vms"]) out += "\n" + vm_text(vm);
  return out + "\n" + power_off_text(result);
}

std::string blocks_text(const Json& result) {
  if (result.contains("svg")) return fmt::format("Wrote {}.\n", text(result, "svg"));
  if (result.at("ranges").empty()) return "No data there.\n";
  Table table;
  table.add({"OFFSET", "LENGTH", "OWNER", "HOLDERS"});
  for (const Json& range : result["ranges"]) {
    table.add({std::to_string(range.at("offset").get<uint64_t>()), size(range, "length"), text(range, "owner"),
               names(range.at("holders"))});
  }
  return table.text();
}

std::string set_text(const Json& result) {
  std::vector<std::string> parts;
  if (result.contains("memory_bytes")) parts.push_back(size(result, "memory_bytes") + " of memory");
  if (result.contains("cpus"))
    parts.push_back(fmt::format("{} processor{}", result["cpus"].get<unsigned>(), result["cpus"] == 1 ? "" : "s"));
  if (result.contains("cdrom"))
    parts.push_back(result["cdrom"].is_null() ? "no CD" : "the CD " + text(result, "cdrom"));
  if (result.contains("size_bytes")) parts.push_back("a disk of " + size(result, "size_bytes"));
  return fmt::format("{} has {}{}{} protection.\n", text(result, "name"), joined(parts), parts.empty() ? "" : " and ",
                     text(result, "protection"));
}

std::string disks_text(const Json& result) {
  Table table;
  table.add({"DISK", "SIZE", "BUS"});
  for (const Json& disk : result.at("disks"))
    table.add({text(disk, "name"), size(disk, "size_bytes"), text(disk, "bus")});
  return table.text();
}

std::string labels_text(const Json& result) {
  const bool branches = result.contains("branches");
  const auto time = [](const Json& label) { return text(label, "time").substr(0, 19).replace(10, 1, " "); };
  Table table;
  table.add({"NAME", "TIME (UTC)", "WRITTEN ON", "COMPLETE ON"});
  const Json& labels = result.at(branches ? "branches" : "snapshots");
  const Json automatic = result.value("automatic", Json::array());
  for (const Json& label : labels)
    table.add({text(label, "name"), time(label), text(label, "machine"), names(label.at("holders"))});
  for (const Json& label : automatic) table.add({text(label, "name"), time(label), "", "this machine, for a while"});
  const Json backups = result.value("backups", Json::array());
  for (const Json& backup : backups) table.add({text(backup, "name"), time(backup), "", names(backup.at("holders"))});
  return labels.empty() && automatic.empty() && backups.empty()
             ? fmt::format("{} has no {}.\n", text(result, "name"), branches ? "branches" : "snapshots")
             : table.text();
}

std::string export_text(const Json& result) {
  std::string out = fmt::format("Wrote {}.\n", text(result, "file"));
  if (result.contains("xml")) out += fmt::format("'virsh define' gives {} to plain libvirt.\n", text(result, "xml"));
  for (const Json& range : result.at("lost")) {
    out += fmt::format("  lost: {} at byte {}{}, filled with {}\n", size(range, "length"),
                       range.at("offset").get<uint64_t>(), range.contains("disk") ? " of " + text(range, "disk") : "",
                       range.at("filled_with") == "older" ? "an older version" : "zeros");
  }
  return out;
}

std::string delete_text(const Json& result) {
  if (result.value("kept_until", Json()).is_null()) return fmt::format("Deleted {}.\n", text(result, "deleted"));
  return fmt::format("Deleted {0}. For 7 days, this brings it back: vmctl undelete {0}\n", text(result, "deleted"));
}

std::string repair_text(const Json& result) {
  std::string out = lines_of(result.at("mended_files")) + lines_of(result.at("lost"));
  for (const Json& range : result.at("damaged"))
    out += text(range, "vm") + ":" + damage_text(Json::array({range}), 1).substr(1);
  if (!result["damaged"].empty()) out += "What is damaged is fetched again, if another machine has it.\n";
  return (out.empty() ? "No damage was found.\n" : out) + "'vmctl up' starts this machine.\n";
}

std::string verify_text(const Json& result) {
  const std::string zeroed = result.value("zeroed_bytes", 0UL) == 0
                                 ? ""
                                 : fmt::format(" {} has been overwritten with zeros.", size(result, "zeroed_bytes"));
  return fmt::format("{}{}: {} checked, {} repaired, {} damaged.{}\n{}",
                     lines_of(result.value("mended_files", Json::array())), text(result, "name"),
                     size(result, "checked_bytes"), size(result, "repaired_bytes"), size(result, "damaged_bytes"),
                     zeroed, damage_text(result.at("damaged"), SIZE_MAX));
}

std::string doctor_text(const Json& result) {
  Table table;
  for (const Json& check : result.at("checks")) {
    std::vector<std::string> lines = wrapped(text(check, "finding"));
    table.add({text(check, "status"), text(check, "name"), lines.front()});
    if (!check.at("fix").is_null()) std::ranges::copy(wrapped("Fix: " + text(check, "fix")), std::back_inserter(lines));
    for (size_t index = 1; index < lines.size(); ++index) table.add({"", "", lines[index]});
  }
  return table.text();
}

std::string config_text(const Json& result) {
  if (result.contains("value")) return text(result, "value") + "\n";
  Table table;
  for (const auto& setting : result.at("config").items())
    table.add({setting.key(), setting.value().get<std::string>()});
  return table.text();
}

}  // namespace vmroam
