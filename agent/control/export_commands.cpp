// `vmctl export`.
#include <filesystem>
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/points.hpp"
#include "agent/guests/firmware.hpp"
#include "agent/hypervisor/origin.hpp"
#include "agent/images/image.hpp"
#include "agent/memory/saved_memory.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace vmroam::commands {
namespace {

namespace fs = std::filesystem;

constexpr Sector kChunk = kMiB / kSectorBytes;
constexpr unsigned long kFirstLibvirtWithTpmSource = 10'010'000;

// Removes a file or a folder unless it has been renamed.
struct Draft {
  std::string path;
  ~Draft() {
    std::error_code none;
    fs::remove_all(path, none);
  }
};

std::vector<Piece> data_in(const Checkpoint& checkpoint, SectorRange range) {
  std::vector<Piece> pieces;
  checkpoint.map.visit(range, [&](const Extent& extent) {
    if (has_data(extent.value)) pieces.push_back({extent.value, extent.range});
  });
  return pieces;
}

// Writes what can be had of `pieces` into the image, and returns the rest.
RangeSet copy_what_survives(Call& call, VmId vm, const std::vector<Piece>& pieces, Image& image, Sector base) {
  Store& store = call.store;
  RangeSet lost;
  uint64_t done = 0;
  in_batches(pieces, [&, total = bytes_in(pieces)](const std::vector<Piece>& batch) {
    store.check(batch);
    call.blocks.fetch_what_there_is(vm, store.absent(batch));
    for (const Piece& piece : batch) lost.assign(piece.range);
    Bytes data;
    size_t offset = 0;
    for (const Piece& piece : store.read_pieces(batch, data)) {
      const ByteView bytes =
          ByteView(data).subspan(std::exchange(offset, offset + piece.range.bytes()), piece.range.bytes());
      image.write((piece.range.start - base) * kSectorBytes, {bytes.begin(), bytes.end()});
      lost.erase(piece.range);
    }
    call.progress("salvaging", done += bytes_in(batch), total);
  });
  return lost;
}

// Returns the list of what was lost.
Json salvage(Call& call, const View& view, const Volume& disk, Image& image) {
  const Sector base = disk.range().start;
  const RangeSet lost = copy_what_survives(call, view.vm, data_in(*view.checkpoint, disk.range()), image, base);
  std::map<uint64_t, CheckpointPtr, std::greater<>> older;
  for (const auto& [name, checkpoint] : call.store.pins(view.vm)) {
    if (checkpoint->id != view.checkpoint->id && view.checkpoint->descends_from(checkpoint->id))
      older[checkpoint->id.sequence] = checkpoint;
  }
  RangeSet unfilled = lost;
  for (const auto& [sequence, checkpoint] : older) {
    std::vector<Piece> pieces;
    unfilled.visit_all([&, &source = *checkpoint](const RangeSet::Entry& gap) {
      std::ranges::copy(data_in(source, gap.range), std::back_inserter(pieces));
    });
    const RangeSet lost_again = copy_what_survives(call, view.vm, pieces, image, base);
    for (const Piece& piece : pieces)
      lost_again.visit_gaps(piece.range, {}, [&](SectorRange filled) { unfilled.erase(filled); });
  }

  Json list = Json::array();
  lost.visit_all([&](const RangeSet::Entry& entry) {
    std::map<Sector, std::pair<SectorRange, const char*>> parts;
    unfilled.visit(entry.range, [&](const RangeSet::Entry& part) { parts[part.range.start] = {part.range, "zeros"}; });
    unfilled.visit_gaps(entry.range, {}, [&](SectorRange part) { parts[part.start] = {part, "older"}; });
    for (const auto& [start, part] : parts)
      list.push_back(
          {{"offset", (start - base) * kSectorBytes}, {"length", part.first.bytes()}, {"filled_with", part.second}});
  });
  return list;
}

void copy_all(Call& call, const View& view, const Volume& disk, Image& image) {
  call.blocks.fetch_all(view, disk.range(), call);
  RangeSet data;
  for (const Piece& piece : data_in(*view.checkpoint, disk.range())) data.assign(piece.range);
  uint64_t done = 0;
  data.visit_all([&](const RangeSet::Entry& entry) {
    for_each_aligned(entry.range, kChunk, [&](SectorRange chunk) {
      image.write((chunk.start - disk.range().start) * kSectorBytes, call.blocks.read(view, chunk));
      call.progress("exporting", done += chunk.bytes(), data.bytes());
    });
  });
}

// Returns the list of what was lost.
Json write_disk(Call& call, const View& view, const Volume& disk, const std::string& path, const std::string& format) {
  Json lost = Json::array();
  Image image = Image::create(path, format, disk.size_bytes);
  if (call.flag("salvage")) {
    lost = salvage(call, view, disk, image);
  } else {
    copy_all(call, view, disk, image);
  }
  image.flush();
  return lost;
}

void write_firmware(Call& call, const View& view, const std::string& volume, const std::string& path) {
  const Volume* found = view.checkpoint->layout().find(volume);
  if (found == nullptr) return;
  real_file_system().make_directory(fs::path(path).parent_path());
  replace_whole_file(path, text_of(call.blocks.read(view, found->range())).substr(0, found->size_bytes));
}

// The domain as it would boot on this machine, or, if that cannot be told, as it is defined.
Domain domain_to_export(Call& call, const Layout& layout) {
  const Volume* variables = layout.find(kNvramVolume);
  Domain domain{layout.definition, {}, {}};
  if (attempt([&] { call.host.abilities(); })) return domain;
  const Outcome error = attempt(
      [&] { domain = call.host.sample_domain(layout.definition, variables != nullptr ? variables->size_bytes : 0); });
  if (error) call.notice(fmt::format("the domain will not start on this machine: {}", error->what()));
  for (const std::string& text : domain.notices) call.notice(text);
  return domain;
}

// Fills `draft` with what will be the folder `path`.
void write_all(Call& call, const View& view, const std::string& draft, const std::string& path, Json& result) {
  const Layout& layout = view.checkpoint->layout();
  const std::string name = result["name"];
  const std::string format = result["format"];
  real_file_system().make_directory(draft);
  for (const Volume& disk : layout.volumes) {
    if (disk.kind != VolumeKind::disk) continue;
    const std::string file = fmt::format("/{}.{}", disk.name, format);
    for (Json lost : write_disk(call, view, disk, draft + file, format)) {
      lost["disk"] = disk.name;
      result["lost"].push_back(lost);
    }
    result["disks"].push_back({{"name", disk.name}, {"file", path + file}, {"size_bytes", disk.size_bytes}});
  }
  const Domain domain = domain_to_export(call, layout);
  write_firmware(call, view, kNvramVolume, draft + "/uefi.vars");
  if (domain.firmware.uefi && layout.find(kNvramVolume) != nullptr)
    convert_variables(draft + "/uefi.vars", domain.firmware.uefi->code.format);
  write_firmware(call, view, kTpmVolume, draft + "/tpm2/" + kTpmStateFile);
  replace_whole_file(fmt::format("{}/{}.xml", draft, name),
                     plain_domain(domain.xml, name, {path, format, path + "/uefi.vars", path + "/tpm2"}));
  result["xml"] = fmt::format("{}/{}.xml", path, name);

  unsigned long libvirt_version = 0;
  attempt([&] { libvirt_version = call.host.abilities().libvirt_version; });
  if (layout.find(kTpmVolume) != nullptr && libvirt_version < kFirstLibvirtWithTpmSource) {
    const std::string state = Origin(call.hypervisor.uri()).usual_tpm_state(uuid_in(layout.definition));
    call.notice(
        fmt::format("a libvirt older than 10.10 gives the guest a new TPM, unless you first copy {}/tpm2/{} to {}.",
                    path, kTpmStateFile, state));
  }
}

// Of the VM, all but `disk`, or with none all but what --all writes.
std::vector<std::string> left_out(Call& call, const View& view, const Volume* disk) {
  const Layout& layout = view.checkpoint->layout();
  std::vector<std::string> parts;
  for (const Volume& volume : disk != nullptr ? layout.volumes : std::vector<Volume>()) {
    if (volume.kind == VolumeKind::disk && volume.name != disk->name) parts.push_back("disk " + volume.name);
    if (volume.name == kNvramVolume) parts.emplace_back("the UEFI variables");
    if (volume.name == kTpmVolume) parts.emplace_back("the TPM's state");
  }
  if (!parts.empty())
    call.notice(fmt::format("the image holds only disk {}, and not {}. With --all, a folder gets the whole VM.",
                            disk->name, joined(parts)));
  if (has_saved_memory(layout)) {
    parts.emplace_back("the saved memory");
    call.notice("the VM's saved memory is not exported, so the disk is what a power cut would have left.");
  }
  if (disk == nullptr && !call.vms.record_of(view.vm).live_labels().empty()) {
    parts.emplace_back("the snapshots and branches");
    call.notice("snapshots and branches are not exported. Export one as VM@NAME.");
  }
  return parts;
}

void check_target(Call& call, const std::string& path, const std::string& parent) {
  std::error_code none;
  if (call.flag("all")) {
    if (call.has("disk")) fail(Failure::usage, "--all writes every disk. Leave out --disk.");
    if (fs::exists(path) && !(fs::is_directory(path) && fs::is_empty(path, none)))
      fail("{} exists, and is no empty folder. Name a new folder.", path);
  } else {
    if (const std::string ending = lowercase(fs::path(path).extension().string());
        !call.has("format") && (ending == ".vmdk" || ending == ".vdi" || ending == ".vhdx"))
      call.notice(fmt::format("the image is raw, whatever its name. 'qemu-img convert -O {}' makes that of it.",
                              ending.substr(1)));
    if (fs::exists(path) && !fs::is_regular_file(path))
      fail("{} is not a file. Name a file to write the image to, or add --all for a folder.", path);
  }
  if (::access(parent.c_str(), W_OK) != 0) fail_system("write to", parent);
  if (!call.flag("all") && fs::exists(path)) call.confirm(fmt::format("{} exists, and would be replaced.", path));
}

}  // namespace

Json export_vm(Call& call) {
  const VmId vm = call.vm();
  const bool all = call.flag("all");
  fs::path path = fs::weakly_canonical(call.text("file"));
  if (all && !path.has_filename()) path = path.parent_path();
  const std::string format =
      call.has("format") ? lowercase(call.text("format")) : (all || path.extension() == ".qcow2" ? "qcow2" : "raw");
  if (format != "raw" && format != "qcow2")
    fail(Failure::usage, "'{}' is not a format that export writes. Use raw or qcow2.", format);
  // A folder that is there already may be a drive's root.
  const bool fills_folder = all && fs::is_directory(path);
  const fs::path parent = fills_folder ? path : path.parent_path();
  check_target(call, path, parent);

  const ChosenPoint point(call, vm, call.point(), !call.flag("salvage"));
  const View view{vm, point.checkpoint()};
  const Volume& disk = chosen_disk(call, view.checkpoint->layout());
  if (point.is_outdated()) call.confirm(point.caveat(), Failure::unreachable);
  if (!point.caveat().empty()) call.notice(point.caveat());

  Json result = {{"name", call.vms.name_of(vm)},
                 {"file", path},
                 {"format", format},
                 {"checkpoint_time", format_time(view.checkpoint->time)},
                 {"lost", Json::array()},
                 {"left_out", left_out(call, view, all ? nullptr : &disk)}};
  const Draft draft{parent / fmt::format(".vmroam-export-{:x}", real_random())};
  if (all) {
    write_all(call, view, draft.path, path, result);
  } else {
    result.update({{"disk", disk.name},
                   {"size_bytes", disk.size_bytes},
                   {"lost", write_disk(call, view, disk, draft.path, format)}});
  }
  if (!fills_folder) real_file_system().rename(draft.path, path);
  for (const fs::path& file :
       fills_folder ? std::vector<fs::path>(fs::directory_iterator(draft.path), {}) : std::vector<fs::path>())
    real_file_system().rename(file, path / file.filename());
  real_file_system().sync_directory(parent);
  if (!result["lost"].empty()) {
    call.notice(
        "some of the disk is lost, so this image is no one instant of it. Check its file systems before you trust it.");
    result["exit_status"] = 1;
  }
  return result;
}

}  // namespace vmroam::commands
