// The values and decisions of vaults. The simulation and the system tests have the rest.
#include <doctest/doctest.h>

#include "agent/vault/references.hpp"
#include "agent/vault_links/record.hpp"
#include "tests/support/memory_file_system.hpp"

namespace vmroam::testing {
namespace {

TEST_CASE("a rule for backups reads back as it is written, and nonsense is refused") {
  CHECK(KeepRule().text() == "24h,7d,4w,6m");
  CHECK(KeepRule::parse(" 6M, 7d ,2y").text() == "7d,6m,2y");
  CHECK(KeepRule::parse("None").text() == "none");
  for (const char* text : {"", "7", "d", "7d,", "7days", "-1d", "101d", "7d 4w"}) CHECK_THROWS(KeepRule::parse(text));
}

TEST_CASE("backups thin out with age, and an absence costs none") {
  const WallTime friday = std::chrono::sys_days(std::chrono::year(2027) / 1 / 1);
  std::set<WallTime> times;
  for (int hour = 1; hour <= 365 * 24; ++hour) times.insert(friday - hour * 1h);
  const std::set<WallTime> kept = KeepRule().kept(times);
  // The newest day, week and month are among the hours, and the Sunday before is among the days.
  CHECK(kept.size() == 24 + 6 + 2 + 5);
  CHECK(*kept.rbegin() == friday - 1h);
  CHECK(*kept.begin() == std::chrono::sys_days(std::chrono::year(2026) / 8 / 1) - 1h);

  times = kept;
  times.insert(friday + 10 * 365 * 24h);
  CHECK(KeepRule().kept(times).size() >= kept.size() - 3);
}

TEST_CASE("a VM in use is uploaded when its disk is quiet, at most once a minute, and within max_lag") {
  VaultLag lag{true, PowerState::usual, 10s, 20s, 20s, 10min};
  CHECK(upload_due_in(lag) == 40s);
  lag.power = PowerState::on_battery;
  CHECK(upload_due_in(lag) == 280s);
  lag = {true, PowerState::usual, 1s, 598s, 598s, 10min};
  CHECK(upload_due_in(lag) == 2s);
  lag.is_in_use = false;
  CHECK(upload_due_in(lag) == 0s);
}

TEST_CASE("any one wrong character of a recovery code is noticed") {
  const std::string text = "vault1-aaaq-eaye-auda-ocaj-bifq-ydio-b4im-5ugn";
  CHECK(vault::RecoveryCode::parse(text).text() == text);
  for (size_t index = text.find('-') + 1; index < text.size(); ++index) {
    std::string slip = text;
    slip[index] = slip[index] == 'x' ? 'y' : 'x';
    CHECK_THROWS(vault::RecoveryCode::parse(slip));
  }
  CHECK_THROWS_WITH(vault::RecoveryCode::parse("vault2" + text.substr(6)), doctest::Contains("Upgrade"));
}

TEST_CASE("records of a vault merge to the same in either order") {
  VaultRecord one;
  one.keys[vault::KeyId{1}] = {};
  VaultRecord other = one;
  one.settings = {5, KeepRule::parse("1d"), true};
  other.settings = {5, KeepRule::parse("2d"), false};
  other.address.credentials = {"new", "secret"};
  other.keys[vault::KeyId{2}] = {{}, {MachineId{3}}};
  for (const bool is_removed : {false, true}) {
    one.removed = is_removed;
    VaultRecord left = one;
    VaultRecord right = other;
    left.merge_in(other);
    right.merge_in(one);
    CHECK(left == right);
    CHECK(left.keys.size() == 2);
    CHECK(left.removed == is_removed);
  }
}

TEST_CASE("pages that copy a disk's blocks become references, each sector of which resolves alone") {
  MemoryFileSystem files(1);
  Store store(files, "/store", {MachineId{1}, 1, {}});
  Random random(1);
  const VmId vm{1};
  Layout layout;
  layout.put("vda", VolumeKind::disk, kMiB);
  const SectorRange pages = layout.put("memory.pages", VolumeKind::memory, 3 * kBlockBytes).range();
  const Bytes disk = random.bytes(4 * kBlockBytes);
  const SectorRange partition{63, 63 + 4 * kBlockSectors};
  Bytes memory = random.bytes(3 * kBlockBytes);
  copy_bytes(ByteView(disk).subspan(2 * kBlockBytes, kBlockBytes), ByteSpan(memory).subspan(kBlockBytes));
  store.open_head(vm, {}, layout);
  store.write(vm, partition, disk);
  store.write(vm, pages, memory);
  const CheckpointPtr checkpoint = store.close_head(vm, {});

  const PublicKey secret{7};
  const Piece piece{checkpoint->id, pages};
  Bytes packed = memory;
  CHECK(vault::references_in(secret, piece, packed).empty());
  vault::ReferenceMaker(secret, store, checkpoint, {partition}).replace_pages(piece, packed);
  CHECK(vault::references_in(PublicKey{8}, piece, packed).empty());
  const std::vector<vault::Reference> found = vault::references_in(secret, piece, packed);
  REQUIRE(found.size() == 1);
  CHECK(found[0].piece.range == SectorRange{pages.start + 8, pages.start + 16});
  CHECK(found[0].source == Piece{checkpoint->id, {63 + 16, 63 + 24}});
  const SectorRange one{pages.start + 11, pages.start + 12};
  CHECK(vault::references_in(secret, {piece.version, one}, slice(ByteView(packed), pages, one)).at(0).source.range ==
        SectorRange{63 + 19, 63 + 20});
}

}  // namespace
}  // namespace vmroam::testing
