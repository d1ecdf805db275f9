#include "agent/memory/lost_writes.hpp"

#include "agent/memory/stream.hpp"
#include "common/error.hpp"
#include "common/hash.hpp"
#include "common/log.hpp"

namespace vmroam {
namespace {

// Far more than TLBs hold.
constexpr size_t kMaxLostPages = 16384;

uint64_t hash_of(ByteView page) { return checksum(page) | 1; }

}  // namespace

LostWrites::LostWrites(uint64_t size_bytes, Memory memory)
    : memory_(std::move(memory)), sent_(size_bytes / kPageBytes) {}

void LostWrites::note_sent(uint64_t number, ByteView page) {
  if (number < sent_.size()) sent_[number] = page.empty() || is_all_zeroes(page) ? 0 : hash_of(page);
}

std::map<uint64_t, Bytes> LostWrites::find(uint64_t stream_bytes) && {
  std::map<uint64_t, Bytes> lost;
  const auto require = [](bool fits) {
    if (!fits) fail("QEMU's stream does not match the guest's memory. Suspend the guest, and then resume it.");
  };
  require(stream_bytes == sent_.size() * kPageBytes);
  const auto compare = [&](uint64_t number, ByteView page) {
    if (std::exchange(sent_.at(number), 0) != hash_of(page)) lost[number].assign(page.begin(), page.end());
    require(lost.size() <= kMaxLostPages);
  };
  memory_(compare, [&](uint64_t number) { return sent_.at(number) != 0; });
  for (uint64_t number = 0; number < sent_.size(); ++number) {
    if (sent_[number] != 0) lost[number].resize(kPageBytes);
    require(lost.size() <= kMaxLostPages);
  }
  if (!lost.empty()) log::info("QEMU lost writes to {} pages of the guest's memory; they are sent again", lost.size());
  return lost;
}

}  // namespace vmroam
