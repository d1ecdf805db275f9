#include "agent/memory/saved_memory.hpp"

#include "common/compression.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/moving.pb.h"

namespace vmroam {
namespace {

constexpr uint32_t kSavedMemoryVersion = 1;
const std::string kHead = "memory.head";
const std::string kStream = "memory.stream";
const std::string kPages = "memory.pages";

const Volume& required(const Layout& layout, const std::string& name) {
  const Volume* volume = layout.find(name);
  if (volume == nullptr) fail("the saved memory is incomplete");
  return *volume;
}

}  // namespace

bool has_saved_memory(const Layout& layout) { return layout.find(kHead) != nullptr; }

void remove_memory(Layout& layout) {
  std::erase_if(layout.volumes, [](const Volume& volume) { return volume.kind == VolumeKind::memory; });
}

MemorySaver::MemorySaver(Store& store, VmId vm) : store_(store), vm_(vm) {
  store.change_layout(vm, [&](Layout& layout) {
    pages_.start = pages_.end = layout.put(kPages, VolumeKind::memory, kMaxVolumeBytes).range().start;
    stream_.start = stream_.end = layout.put(kStream, VolumeKind::memory, kMaxVolumeBytes).range().start;
  });
}

void MemorySaver::add(const MemoryBatch& batch) {
  const SectorRange range{pages_.end, pages_.end + sectors_for(batch.pages.size())};
  if (!range.empty()) store_.write(vm_, range, batch.pages);
  pages_.end = range.end;

  wire::SavedBatch saved;
  saved.mutable_cuts()->Add(batch.cuts.begin(), batch.cuts.end());
  saved.set_literal_bytes(static_cast<uint32_t>(batch.literals.size()));
  saved.set_packed_literals(std::string(text_of(compress(batch.literals, 3))));
  const std::string bytes = saved.SerializeAsString();
  const auto length = static_cast<uint32_t>(bytes.size());
  for (const ByteView part : {memory_of(length), bytes_of(bytes)}) {
    unwritten_.insert(unwritten_.end(), part.begin(), part.end());
    stream_bytes_ += part.size();
  }
  if (unwritten_.size() >= 256 * kKiB) write_stream(false);
}

void MemorySaver::write_stream(bool all) {
  if (all) unwritten_.resize(round_up(unwritten_.size(), kSectorBytes));
  const SectorRange range{stream_.end, stream_.end + unwritten_.size() / kSectorBytes};
  if (!range.empty()) store_.write(vm_, range, ByteView(unwritten_).first(range.bytes()));
  unwritten_.erase(unwritten_.begin(), unwritten_.begin() + static_cast<ptrdiff_t>(range.bytes()));
  stream_.end = range.end;
}

void MemorySaver::finish(const GuestState& guest) {
  write_stream(true);
  store_.change_layout(vm_, [&](Layout& layout) {
    layout.put(kPages, VolumeKind::memory, pages_.bytes());
    layout.put(kStream, VolumeKind::memory, stream_bytes_);
  });

  wire::SavedMemory head;
  head.set_version(kSavedMemoryVersion);
  head.mutable_guest()->set_domain(guest.domain);
  head.mutable_guest()->set_running(guest.running);
  store_.put_volume(vm_, kHead, VolumeKind::memory, bytes_of(head.SerializeAsString()));
}

MemoryLoader::MemoryLoader(const Layout& layout, Read read)
    : read_(std::move(read)), stream_(required(layout, kStream)), pages_(required(layout, kPages).range()) {
  const Volume& volume = required(layout, kHead);
  if (volume.size_bytes > 2 * kMaxDefinitionBytes) fail("the saved memory is damaged");
  const auto head =
      parse<wire::SavedMemory>(text_of(read_(volume.range())).substr(0, volume.size_bytes), "the saved memory");
  require_known_version("the saved memory", head.version(), kSavedMemoryVersion);
  guest_ = {head.guest().domain(), head.guest().running()};
}

Bytes MemoryLoader::read_stream(uint64_t count) {
  if (count > std::min(stream_.size_bytes - stream_offset_, 2 * kMaxBatchLiterals)) fail("the saved memory is damaged");
  const Sector base = stream_.range().start;
  const Bytes sectors = read_({base + stream_offset_ / kSectorBytes, base + sectors_for(stream_offset_ + count)});
  const ByteView wanted = ByteView(sectors).subspan(stream_offset_ % kSectorBytes, count);
  stream_offset_ += count;
  return {wanted.begin(), wanted.end()};
}

std::optional<MemoryBatch> MemoryLoader::next() {
  if (stream_offset_ == stream_.size_bytes) return std::nullopt;
  uint32_t length = 0;
  copy_bytes(read_stream(sizeof length), writable_memory_of(length));
  const auto saved = parse<wire::SavedBatch>(text_of(read_stream(length)), "the saved memory");

  MemoryBatch batch;
  batch.cuts.assign(saved.cuts().begin(), saved.cuts().end());
  const SectorRange range{pages_.start, pages_.start + batch.cuts.size() * kBlockSectors};
  if (saved.literal_bytes() > kMaxBatchLiterals || batch.cuts.size() > kMaxBatchPages || !pages_.contains(range))
    fail("the saved memory is damaged");
  batch.literals.resize(saved.literal_bytes());
  decompress(bytes_of(saved.packed_literals()), batch.literals);
  batch.pages = read_(range);
  pages_.start = range.end;
  return batch;
}

}  // namespace vmroam
