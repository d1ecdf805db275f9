// What comes from a vault's store: its objects, sealed and opened, and the answers of an S3 server.
#include "agent/object_stores/s3_answers.hpp"
#include "agent/object_stores/s3_refusals.hpp"
#include "agent/vault/references.hpp"
#include "agent/vault/survey.hpp"
#include "agent/vault_links/entries.hpp"
#include "common/compression.hpp"
#include "common/hash.hpp"
#include "common/wire/codec.hpp"
#include "tests/fuzz/targets.hpp"
#include "tests/simulation/world.hpp"

namespace vmroam::testing {
namespace {

constexpr vault::KeyId kFuzzedKey{3};
constexpr vault::ObjectName kFuzzedPack{vault::Kind::pack, vault::ObjectId{5}};
constexpr Piece kFuzzedPiece{{{MachineId{1}, 1}, 2}, {8, 9}};

// Has the same bytes under any name.
class OneObjectStore final : public ObjectStore {
 public:
  void make_folder(const std::string& /*folder*/) override {}
  void put(const std::string& /*name*/, ByteView data, uint64_t /*limit_bytes_per_second*/) override {
    bytes_.assign(data.begin(), data.end());
  }
  std::optional<Bytes> get(const std::string& /*name*/, uint64_t offset, uint64_t size) override {
    return copy_of(text_of(bytes_).substr(std::min<size_t>(offset, bytes_.size()), size));
  }
  std::vector<ListedObject> list(const std::string& /*folder*/) override { return {}; }
  void remove(const std::string& /*name*/) override {}
  void cancel() override {}

 private:
  Bytes bytes_;
};

struct FuzzedVault {
  FuzzedVault() { objects.set_keys({{kFuzzedKey, {}}}, kFuzzedKey); }

  World world{1};
  SimulatedLoop loop{world, [](const Error&) {}};
  vault::Requests requests;
  vault::Objects objects{std::make_shared<OneObjectStore>(), "/vault", MachineId{9}, loop, requests, {}};
  const KeyPair keys = keys_from_seed(bytes_of("reader"));
};

FuzzedVault& fuzzed_vault() {
  static FuzzedVault instance;
  return instance;
}

void use_pack_index(const vault::PackIndex& index) {
  const auto [pack, pieces] = index.decode();
  invariant(
      bytes_in(pieces) == pack->sectors() * kSectorBytes && pack->frame_with(pack->sectors() - 1) < pack->frames(),
      "a pack's frames hold its pieces");
  read_frames(fuzzed_vault().objects, *pack, 0, std::min(pack->frames(), 4U));
}

void read_pack(std::string_view bytes) {
  vault::Objects& objects = fuzzed_vault().objects;
  objects.put(kFuzzedPack, bytes_of(bytes));
  use_pack_index(read_own_index(objects, kFuzzedPack.id, bytes.size()).value());
}

void read_entry(std::string_view bytes) {
  const OpenedEntry entry(bytes);
  entry.is_signed_by({});
  entry.is_vouched_for_by({});
  entry.removed();
  for (const wire::VaultRecord& record : entry.contents().vaults().vaults()) decode(record);
}

// The bytes follow the mark of a reference, in both of two sectors.
void read_reference(std::string_view bytes) {
  const Piece piece{kFuzzedPiece.version, {7, 9}};
  const Digest mark = digest(bytes_of(fmt::format("{}{}", text_of(PublicKey()), text_of(memory_of(piece.version)))));
  std::string sector = fmt::format("{}{}", text_of(mark).substr(0, 16), bytes);
  sector.resize(kSectorBytes);
  uint64_t sectors = 0;
  for (const auto& [part, source] : vault::references_in({}, piece, bytes_of(sector + sector))) {
    invariant(source.range.end <= kAddressEnd && source.range.sectors() == part.range.sectors(),
              "a reference stands for as much as it covers");
    sectors += part.range.sectors();
  }
  invariant(sectors == piece.range.sectors(), "each marked sector is a reference");
}

// The first byte of an input chooses among these. All but the first three get what has been decrypted, which no fuzzer
// could forge, and which a machine that has been removed can.
constexpr std::array<void (*)(std::string_view), 14> kVaultParsers = {
    [](std::string_view text) {
      const auto name = vault::ObjectName::parse(text);
      invariant(!name || name->file() == text, "an object has one name");
    },
    [](std::string_view bytes) { fuzzed_vault().objects.open(kFuzzedPack, bytes_of(bytes), &fuzzed_vault().keys); },
    read_pack,
    [](std::string_view bytes) {
      use_pack_index({kFuzzedPack.id, kMiB, std::string(bytes)});
    },
    [](std::string_view bytes) { std::ranges::for_each(vault::decode_indexes(bytes), use_pack_index); },
    [](std::string_view bytes) {
      ExtentMap map;
      vault::decode_point(bytes, [&](const Piece& piece) { map.assign(piece.range, piece.version); });
    },
    [](std::string_view bytes) { vault::Notice::decode(bytes).encode(); },
    [](std::string_view bytes) { vault::Claim::decode(bytes).encode(); },
    read_entry,
    [](std::string_view bytes) { decode(parse<wire::VaultRecord>(bytes, "a vault")); },
    [](std::string_view bytes) { decode(parse<wire::LocalVault>(bytes, "a vault")); },
    [](std::string_view text) { vault::RecoveryCode::parse(text).text(); },
    [](std::string_view text) {
      const KeepRule rule = KeepRule::parse(text);
      invariant(!attempt([&] { invariant(KeepRule::parse(rule.text()) == rule, "a rule reads as it is written"); }),
                "a rule can be read back");
    },
    read_reference,
};

// Returns a pack of one frame, and its index.
std::pair<std::string, vault::PackIndex> good_pack() {
  const vault::Objects& objects = fuzzed_vault().objects;
  Bytes pack;
  objects.seal_frame(kFuzzedPack.id, 0, kFuzzedKey, compress(Bytes(kSectorBytes, 1), 1), pack);
  wire::PackIndex index;
  index.set_pack(number(kFuzzedPack.id));
  index.set_key(number(kFuzzedKey));
  index.add_frame_bytes(static_cast<uint32_t>(pack.size()));
  index.add_frame_sectors(1);
  encode(std::vector{kFuzzedPiece}, index.mutable_pieces());
  const Bytes sealed_index = objects.seal(kFuzzedPack, index.SerializeAsString());
  const auto length = static_cast<uint32_t>(sealed_index.size());
  const std::string bytes = fmt::format("{}{}{}", text_of(pack), text_of(sealed_index), text_of(memory_of(length)));
  return {bytes, {kFuzzedPack.id, bytes.size(), index.SerializeAsString()}};
}

vault::Point good_point() {
  Manifest manifest;
  manifest.layout.put("vda", VolumeKind::disk, kMiB);
  const CheckpointId id{kFuzzedPiece.version.writer, kFuzzedPiece.version.sequence};
  return {VmId{1}, "desk", {id, {}, std::make_shared<const Manifest>(manifest), {}}, {}, true};
}

std::string good_entry(const VaultRecord& record, const vault::RecoveryCode& code) {
  const vault::Signer signer(fuzzed_vault().keys.secret);
  Member author{MachineId{1}, "home", fuzzed_vault().keys.public_key, {"home:1"}};
  author.signing_key = signer.public_key();
  wire::VaultEntry entry;
  entry.set_author(number(author.id));
  entry.add_numbers()->set_author(number(author.id));
  entry.set_voucher(voucher_for(author, code));
  encode(author, entry.mutable_records()->add_members());
  encode(record, entry.mutable_vaults()->add_vaults());
  return sign_entry(entry, signer);
}

std::vector<Bytes> good_vault_inputs() {
  const auto [pack, index] = good_pack();
  const vault::Point point = good_point();
  ExtentMap map;
  map.assign(kFuzzedPiece.range, kFuzzedPiece.version);
  const vault::RecoveryCode code = vault::RecoveryCode::generate();
  VaultRecord record;
  record.id = MachineId{9};
  record.name = "cloud";
  record.keys[kFuzzedKey].shut_out = {MachineId{2}};
  LocalVault local;
  local.numbers[MachineId{1}] = 1;
  local.held.push_back({point.vm, point.vm_name, point.mark(), true, true, true});
  const std::array<std::string, kVaultParsers.size()> inputs = {
      kFuzzedPack.file(),
      std::string(text_of(fuzzed_vault().objects.seal(kFuzzedPack, "text", {fuzzed_vault().keys.public_key}))),
      pack,
      index.bytes,
      vault::encode_indexes({index}),
      encode_point(point, map),
      vault::Notice{{}, {kFuzzedPack}, {{kFuzzedPack.id, {0}}}}.encode(),
      vault::Claim{point.vm, {1, MachineId{1}, 2}, MachineId{1}, {}}.encode(),
      good_entry(record, code),
      serialized<wire::VaultRecord>(record),
      serialized<wire::LocalVault>(local),
      code.text(),
      KeepRule().text(),
      std::string(text_of(memory_of(kFuzzedPiece)))};
  std::vector<Bytes> seeds;
  for (const std::string& input : inputs) {
    invariant(!attempt([&] { kVaultParsers.at(seeds.size())(input); }), "each parser takes its seed");
    seeds.push_back(copy_of(static_cast<char>(seeds.size()) + input));
  }
  return seeds;
}

}  // namespace

FuzzTarget vault_target() {
  const auto run = [](ByteView input) {
    if (!input.empty()) kVaultParsers.at(input[0] % kVaultParsers.size())(text_of(input).substr(1));
  };
  return {run, good_vault_inputs};
}

FuzzTarget s3_target() {
  const auto run = [](ByteView input) {
    const std::string text(text_of(input));
    const StoreAddress good{"s3://bucket/desk", "https://store.example", "north-1", {"access", "secret"}};
    parse_s3_list(text, "desk/log/");
    parse_s3_error(text);
    parse_content_range(text);
    for (const auto part : {&StoreAddress::location, &StoreAddress::endpoint, &StoreAddress::region}) {
      StoreAddress address = good;
      address.*part = text;
      attempt([&] { parse_s3_address(address); });
    }
    for (const long status : {301, 400, 403, 404, 503}) {
      const HttpAnswer answer{HttpFault::none,
                              "",
                              status,
                              {{"date", text}, {"location", text}, {"x-amz-bucket-region", text}},
                              copy_of(text)};
      is_passing_s3_refusal(answer);
      s3_refusal(answer, "write to", parse_s3_address(good), good.credentials);
    }
  };
  const auto seeds = [] {
    return std::vector<Bytes>{
        copy_of("<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>t</NextContinuationToken>"
                "<Contents><Key>desk/log/entry-01</Key><Size>7</Size></Contents></ListBucketResult>"),
        copy_of("<Error><Code>RequestTimeTooSkewed</Code><Message>secret</Message><Region>south-2</Region></Error>"),
        copy_of("bytes 0-9/10"),
        copy_of("Sat, 02 Jan 2027 07:00:00 GMT"),
        copy_of("s3://bucket/a/b"),
        copy_of("http://[::1]:9000/")};
  };
  return {run, seeds};
}

}  // namespace vmroam::testing
