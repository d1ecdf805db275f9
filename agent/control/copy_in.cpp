#include "agent/control/copy_in.hpp"

#include <future>

#include "common/text.hpp"

namespace vmroam {
namespace {

constexpr uint64_t kSyncStepBytes = 16 * kMiB;
// Running guests must not find the disk full because an archive is being unpacked.
constexpr uint64_t kSpareWhileUnpackingBytes = 64 * kMiB;

// Blocks of zeroes take no space.
void write_sparsely(Store& store, VmId vm, Sector start, ByteView data) {
  Bytes padded;
  if (data.size() % kSectorBytes != 0) {
    padded.assign(data.begin(), data.end());
    padded.resize(round_up(data.size(), kSectorBytes));
    data = padded;
  }
  const SectorRange whole{start, start + sectors_for(data.size())};
  SectorRange run{start, start};
  for_each_aligned(whole, kBlockSectors, [&](SectorRange block) {
    const bool zero = is_all_zeroes(slice(data, whole, block));
    if (!zero) run.end = block.end;
    if (!zero && block.end != whole.end) return;
    if (!run.empty()) store.write(vm, run, slice(data, whole, run));
    run = {block.end, block.end};
  });
}

}  // namespace

void with_sources(Call& call, const std::function<void(Sources&)>& work) {
  const auto progress = [&](const char* label, uint64_t done, uint64_t total) {
    if (call.store.free_bytes() < kSpareWhileUnpackingBytes)
      fail("there is no room in {} to unpack {}. Make room there, or unpack it yourself on another drive.",
           call.paths.data, call.has("image") ? call.text("image") : "the domain's files");
    call.progress(label, done, total);
  };
  Sources sources(fmt::format("{}/{:016x}", call.paths.unpacked(), real_random()), progress,
                  [&](const std::string& text) { call.notice(text); });
  if (const Outcome error = attempt([&] { work(sources); }))
    throw Error(error->failure(), sources.shown(error->what()), error->system_error());
}

Origin origin_of(Call& call) { return Origin(call.has("from") ? call.text("from") : call.hypervisor.uri()); }

void add_image(Call& call, Sources& sources) {
  DiskSource image{"", call.text("image"), call.text("format"), {}, ""};
  Origin origin = origin_of(call);
  const bool is_closed = ::access(image.location.c_str(), R_OK) != 0 && errno == EACCES;
  if (call.has("from") || is_closed) image = sources.files_of(origin).readable(image);
  sources.add_named(image.location, image.format);
}

void copy_in(Call& call, VmId vm, const std::vector<Volume>& volumes, const std::vector<SourceDisk>& disks,
             const Task& check) {
  std::vector<std::vector<Image::Stretch>> stretches;
  uint64_t total = 0;
  for (const SourceDisk& disk : disks) {
    stretches.push_back(disk.image ? disk.image->data() : std::vector<Image::Stretch>());
    for (const Image::Stretch& stretch : stretches.back()) total += stretch.length;
  }
  uint64_t done = 0;
  std::future<void> syncing;  // the disk works while we do
  for (size_t index = 0; index < disks.size(); ++index) {
    if (!disks[index].image) continue;
    disks[index].image->read(stretches[index], [&](uint64_t offset, ByteView data) {
      check();
      write_sparsely(call.store, vm, volumes[index].range().start + offset / kSectorBytes, data);
      call.progress("importing", done += data.size(), total);
      if (done % kSyncStepBytes < data.size() &&
          (!syncing.valid() || syncing.wait_for(0s) == std::future_status::ready))
        syncing = std::async(std::launch::async, [&] { call.store.sync(); });
    });
  }
}

}  // namespace vmroam
