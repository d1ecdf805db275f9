// Maps and early pages in a vault that one machine has to itself. The simulation has the races.
#include <doctest/doctest.h>

#include "agent/vault/collection.hpp"
#include "agent/vault/overlays.hpp"
#include "agent/vault/uploads.hpp"
#include "tests/simulation/model_store.hpp"
#include "tests/support/memory_file_system.hpp"

namespace vmroam::testing {
namespace {

class LoneSession final : public vault::Session {
 public:
  explicit LoneSession(uint64_t seed) : world(seed) {
    objects_.set_keys({{vault::KeyId{3}, {}}}, vault::KeyId{3});
    objects_.found();
  }

  vault::Objects& objects() override { return objects_; }
  const vault::PackLimits& limits() const override { return limits_; }
  vault::SurveyPtr survey() override {
    return vault::resurvey(objects_, nullptr, objects_.list_log(), vault::Depth::thorough);
  }
  vault::SurveyPtr look(std::optional<vault::ObjectName> /*written*/, vault::Depth /*depth*/) override {
    return survey();
  }
  vault::Needs needs() override { return {}; }
  void require_fresh() override {}
  void require_all_entries() override {}
  void pause(Duration /*span*/) override {}
  Task begin_put(const vault::ObjectName& name, Bytes sealed) override {
    objects_.put(name, sealed);
    return [] {};
  }
  const PublicKey& reference_secret() const override { return secret_; }

  World world;
  SimulatedLoop loop{world, [](const Error&) {}};

 private:
  ModelStore store_{world};
  vault::Requests requests_;
  vault::Objects objects_{store_.inspect(), "/vault", MachineId{9}, loop, requests_, {}};
  const vault::PackLimits limits_{8 * kKiB, 32 * kKiB, 32};
  const PublicKey secret_{7};
};

TEST_CASE("a map that is read through its bases is the one that was stored, from any sequence on") {
  for (uint64_t seed = 1; seed <= 100; ++seed) {
    CAPTURE(seed);
    LoneSession session(seed);
    Random& random = session.world.random;
    vault::Objects& objects = session.objects();
    const Writer writer{MachineId{1}, 1};
    Manifest manifest;
    manifest.layout.put("vda", VolumeKind::disk, kMiB);
    vault::Point point{VmId{1}, "desk", {{}, {}, std::make_shared<const Manifest>(manifest), {}}, {}, true};
    ExtentMap map;
    for (uint64_t sequence = 1; sequence <= 12; ++sequence) {
      for (uint64_t count = random.below(5); count > 0; --count) {
        const Sector start = random.below(100);
        map.assign({start, start + random.between(1, 30)},
                   random.percent(20) ? zeroes_at(sequence) : Version{writer, sequence});
      }
      if (sequence < 12 && random.percent(50)) continue;
      point.base = std::exchange(point.head.id, {writer, sequence});
      objects.write(vault::Kind::checkpoint, encode_point(point, map));
    }
    const vault::SurveyPtr survey = session.survey();
    for (uint64_t after = 0; after <= 12; ++after) {
      std::vector<Piece> expected;
      map.visit_all([&](const Extent& extent) {
        if (extent.value.sequence > after) expected.push_back({extent.value, extent.range});
      });
      std::vector<Piece> found;
      survey->visit_map(objects, *survey->find(point.key()), after,
                        [&](const Piece& piece) { append_piece(found, piece); });
      CHECK(found == expected);
    }
  }
}

TEST_CASE("an overlay takes a page that went early once, and no other page that has its hash") {
  Random random(1);
  const Bytes page = random.bytes(kBlockBytes);
  const Bytes forged = random.bytes(kBlockBytes);
  vault::EarlyPack early{nullptr, 0, {vault::PageName(page), vault::PageName(random.bytes(kBlockBytes))}};
  early.pages[1].hash = vault::PageName(forged).hash;
  vault::OverlayMaker overlays({std::make_shared<const vault::EarlyPack>(early)});
  const Version version{{MachineId{1}, 1}, 2};
  CHECK(!overlays.take({version, {0, 8}}, forged));
  CHECK(overlays.take({version, {8, 16}}, page));
  CHECK(!overlays.take({version, {16, 24}}, page));
}

struct GuestBesideVault {
  // Its pages stay for two rounds, and so go.
  void keep(const Bytes& memory) {
    for (int round = 0; round < 2; ++round) {
      early->send_round(session, store, {}, {}, [&](const std::function<void(ByteView)>& visit) {
        for (size_t offset = 0; offset < memory.size(); offset += kBlockBytes)
          visit(ByteView(memory).subspan(offset, kBlockBytes));
      });
    }
  }

  LoneSession session{1};
  MemoryFileSystem files{1};
  Store store{files, "/store", {MachineId{1}, 1, {}}};
  const std::shared_ptr<vault::EarlyPages> early = std::make_shared<vault::EarlyPages>();
};

TEST_CASE_FIXTURE(GuestBesideVault, "a guest that never rests sends only twice its memory early in a day") {
  constexpr uint64_t kMemoryBytes = 256 * kKiB;
  for (uint64_t day = 1; day <= 2; ++day) {
    for (int count = 0; count < 10; ++count) keep(session.world.random.bytes(kMemoryBytes));
    CHECK((session.survey()->size_bytes + kMemoryBytes / 2) / kMemoryBytes == 2 * day);
    session.loop.clock_error += 24h;
  }
}

TEST_CASE_FIXTURE(GuestBesideVault, "early pages outlive a collection while the store withholds their overlay") {
  const Bytes memory = session.world.random.bytes(32 * kKiB);
  keep(memory);
  const VmId vm{1};
  store.open_head(vm, {}, Layout());
  store.put_volume(vm, "memory.pages", VolumeKind::memory, memory);
  const CheckpointPtr saved = store.close_head(vm, {});
  vault::upload(session, store, {vm, "desk", saved, true, {}, false, early});

  const vault::SurveyPtr before = session.survey();
  REQUIRE(before->packs.size() == 2);
  const vault::Pack& overlay = *before->packs[before->packs[0].is_early ? 1 : 0].pack;
  REQUIRE(overlay.is_overlay());
  const Bytes withheld = session.objects().get(overlay.name(), 0, overlay.size_bytes).value();
  session.objects().remove(overlay.name());
  CHECK(!session.survey()->find({vm, saved->id})->is_whole());
  vault::collect(session, 0s);
  session.objects().put(overlay.name(), withheld);
  CHECK(session.survey()->find({vm, saved->id})->is_safe);
}

}  // namespace
}  // namespace vmroam::testing
