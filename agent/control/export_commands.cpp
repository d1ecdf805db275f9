// `vmctl export`.
#include <filesystem>
#include <nlohmann/json.hpp>

#include "agent/control/commands.hpp"
#include "agent/control/image.hpp"
#include "agent/control/points.hpp"
#include "agent/guests/fetching.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace vmroam::commands {
namespace {

namespace fs = std::filesystem;

constexpr Sector kChunk = kMiB / kSectorBytes;

// Removes a file unless it has been renamed.
struct Draft {
  std::string path;
  ~Draft() { ::unlink(path.c_str()); }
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
  Store& store = call.core.store;
  RangeSet lost;
  uint64_t done = 0;
  in_batches(pieces, [&, total = bytes_in(pieces)](const std::vector<Piece>& batch) {
    store.check(batch);
    fetch_what_there_is(call.host, vm, store.absent(batch));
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
  for (const auto& [name, checkpoint] : call.core.store.pins(view.vm)) {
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
  fetch_all(call.host, view, disk.range(), call);
  RangeSet data;
  for (const Piece& piece : data_in(*view.checkpoint, disk.range())) data.assign(piece.range);
  uint64_t done = 0;
  data.visit_all([&](const RangeSet::Entry& entry) {
    for_each_aligned(entry.range, kChunk, [&](SectorRange chunk) {
      image.write((chunk.start - disk.range().start) * kSectorBytes, read_fetching(call.host, view, chunk));
      call.progress("exporting", done += chunk.bytes(), data.bytes());
    });
  });
}

}  // namespace

Json export_vm(Call& call) {
  const VmId vm = call.vm();
  const std::string path = fs::weakly_canonical(call.text("file"));
  const std::string format =
      call.has("format") ? lowercase(call.text("format")) : (path.ends_with(".qcow2") ? "qcow2" : "raw");
  if (format != "raw" && format != "qcow2")
    fail(Failure::usage, "'{}' is not a format that export writes. Use raw or qcow2.", format);
  if (const std::string ending = lowercase(fs::path(path).extension().string());
      !call.has("format") && (ending == ".vmdk" || ending == ".vdi" || ending == ".vhdx"))
    call.notice(fmt::format("the image is raw, whatever its name. 'qemu-img convert -O {}' makes that of it.",
                            ending.substr(1)));
  if (fs::exists(path) && !fs::is_regular_file(path))
    fail("{} is not a file. Name a file to write the image to.", path);
  if (::access(fs::path(path).parent_path().c_str(), W_OK) != 0)
    fail_system("write to", fs::path(path).parent_path().string());
  if (fs::exists(path)) call.confirm(fmt::format("{} exists, and would be replaced.", path));

  const ReadablePoint point(call, vm, call.point(), !call.flag("salvage"));
  const View view{vm, point.checkpoint()};
  const Volume& disk = chosen_disk(call, view.checkpoint->layout());
  if (point.is_outdated()) call.confirm(point.caveat(), Failure::unreachable);
  if (!point.caveat().empty()) call.notice(point.caveat());

  Json result = {{"name", call.host.name_of(vm)},
                 {"disk", disk.name},
                 {"file", path},
                 {"format", format},
                 {"size_bytes", disk.size_bytes},
                 {"checkpoint_time", format_time(view.checkpoint->time)},
                 {"lost", Json::array()}};
  const Draft draft{fs::path(path).replace_filename(fmt::format(".vmroam-export-{:x}", call.loop.random()))};
  {
    Image image = Image::create(draft.path, format, disk.size_bytes);
    if (call.flag("salvage")) {
      result["lost"] = salvage(call, view, disk, image);
    } else {
      copy_all(call, view, disk, image);
    }
    image.flush();
  }
  real_file_system().rename(draft.path, path);
  real_file_system().sync_directory(fs::path(path).parent_path());
  if (!result["lost"].empty()) {
    call.notice(
        "some of the disk is lost, so this image is no one instant of it. Check its file systems before you trust it.");
    result["exit_status"] = 1;
  }
  return result;
}

}  // namespace vmroam::commands
