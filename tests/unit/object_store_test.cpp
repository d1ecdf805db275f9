// The places that hold a vault: the folder store, and the parts of the S3 store that need no server.
#include <doctest/doctest.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include <csignal>
#include <filesystem>
#include <fstream>
#include <future>

#include "agent/object_stores/open_store.hpp"
#include "agent/object_stores/s3_answers.hpp"
#include "agent/object_stores/s3_refusals.hpp"
#include "agent/object_stores/s3_signer.hpp"
#include "tests/support/temporary_folder.hpp"

namespace vmroam::testing::object_stores {
namespace {

namespace fs = std::filesystem;

// These are the keys of the examples in Amazon's guide to Signature Version 4.
const Credentials kKeys{"AKIAIOSFODNN7EXAMPLE", "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"};

template <class Call>
Error error_of(Call call) {
  try {
    call();
  } catch (const Error& error) {
    return error;
  }
  FAIL("it did not throw");
  std::abort();
}

bool says(const Error& error, std::string_view part) { return std::string(error.what()).find(part) != part.npos; }

struct VaultFolder {
  VaultFolder() {
    top = disk / "vault";
    store = open_store({top});
    store->make_folder("packs");
  }

  std::string read(uint64_t offset, uint64_t size) const {
    return std::string(text_of(store->get("packs/a", offset, size).value()));
  }
  bool holds_no_file() const { return fs::is_empty(top / "packs"); }

  TemporaryFolder temporary;
  fs::path disk = temporary.path;
  fs::path top;
  std::shared_ptr<ObjectStore> store;
};

TEST_CASE_FIXTURE(VaultFolder, "a folder store returns any range of what was put, until it is removed") {
  CHECK(!store->get("packs/a", 0, 1));
  store->put("packs/a", bytes_of("0123456789"), 0);
  store->put("packs/a", bytes_of("0123456789"), 0);
  CHECK(read(2, 3) == "234");
  CHECK(read(7, UINT64_MAX) == "789");
  CHECK(read(10, 1) == "");
  CHECK(read(UINT64_MAX, UINT64_MAX) == "");
  store->remove("packs/a");
  store->remove("packs/a");
  CHECK(!store->get("packs/a", 0, 1));
  CHECK(holds_no_file());
}

TEST_CASE_FIXTURE(VaultFolder, "a folder store lists only objects, and clears away stale drafts") {
  store->put("packs/a", bytes_of("abc"), 0);
  for (const char* name : {"new.part", "old.part", "Thumbs.db"}) std::ofstream(top / "packs" / name) << "x";
  for (const char* name : {"a", "old.part", "Thumbs.db"}) {
    fs::last_write_time(top / "packs" / name, fs::file_time_type::clock::now() - 25h);
  }
  fs::create_directory(top / "packs/folder");
  fs::create_symlink("a", top / "packs/link");
  REQUIRE(mkfifo((top / "packs/pipe").c_str(), 0600) == 0);
  const auto objects = store->list("packs");
  REQUIRE(objects.size() == 1);
  CHECK(objects[0].name == "a");
  CHECK(objects[0].size_bytes == 3);
  CHECK(!fs::exists(top / "packs/old.part"));
  for (const char* name : {"a", "new.part", "Thumbs.db"}) CHECK(fs::exists(top / "packs" / name));
  for (const char* name : {"packs/folder", "packs/link", "packs/pipe"}) CHECK_THROWS_AS(store->get(name, 0, 1), Error);
  CHECK(store->list("other").empty());
}

TEST_CASE_FIXTURE(VaultFolder, "a folder store whose disk is absent is unreachable, and writes nothing") {
  fs::remove_all(disk);
  for (const Error& error :
       {error_of([&] { store->put("packs/a", bytes_of("x"), 0); }), error_of([&] { store->get("packs/a", 0, 1); }),
        error_of([&] { store->list("packs"); }), error_of([&] { store->remove("packs/a"); }),
        error_of([&] { store->make_folder("packs"); })}) {
    CHECK(error.failure() == Failure::unreachable);
    CHECK(says(error, "plug the disk in"));
  }
  CHECK(!fs::exists(disk));
}

TEST_CASE_FIXTURE(VaultFolder, "a bare mount point is not taken for a vault that lacks an object") {
  fs::remove(top / "packs");
  CHECK(error_of([&] { store->get("packs/a", 0, 1); }).failure() == Failure::unreachable);
  CHECK(error_of([&] { store->put("packs/a", bytes_of("x"), 0); }).failure() == Failure::unreachable);
  CHECK(fs::is_empty(top));
}

TEST_CASE_FIXTURE(VaultFolder, "no name of an object leads out of its folder") {
  for (const char* name : {"a", "../a", "packs/..", "packs/a/b", "/a", "packs/", "packs/A"}) {
    CHECK_THROWS_AS(store->put(name, bytes_of("x"), 0), Error);
  }
  CHECK_THROWS_AS(store->make_folder(".."), Error);
}

TEST_CASE_FIXTURE(VaultFolder, "a put that fails in mid-write leaves no file") {
  rlimit usual{};
  REQUIRE(getrlimit(RLIMIT_FSIZE, &usual) == 0);
  const rlimit small{kKiB, usual.rlim_max};
  const auto handler = std::signal(SIGXFSZ, SIG_IGN);
  REQUIRE(setrlimit(RLIMIT_FSIZE, &small) == 0);
  const Error error = error_of([&] { store->put("packs/a", Bytes(4 * kKiB), 0); });
  setrlimit(RLIMIT_FSIZE, &usual);
  std::signal(SIGXFSZ, handler);
  CHECK(error.failure() == Failure::failed);
  CHECK(holds_no_file());
}

TEST_CASE_FIXTURE(VaultFolder, "a put keeps to its limit") {
  const auto start = std::chrono::steady_clock::now();
  store->put("packs/a", Bytes(100 * kKiB), 1000 * kKiB);
  CHECK(std::chrono::steady_clock::now() - start >= 99ms);
}

TEST_CASE_FIXTURE(VaultFolder, "cancelling ends a slow put, which was never listed, and all later calls") {
  auto put = std::async(std::launch::async, [&] { store->put("packs/a", Bytes(kMiB), 1); });
  while (holds_no_file() && put.wait_for(1ms) == std::future_status::timeout) continue;
  CHECK(store->list("packs").empty());
  store->cancel();
  CHECK_THROWS_AS(put.get(), Error);
  CHECK(holds_no_file());
  CHECK_THROWS_AS(store->list("packs"), Error);
}

TEST_CASE("requests are signed as in Amazon's examples") {
  const auto signature = [](S3Request request, std::string_view body = "") {
    constexpr std::time_t kMay24of2013 = 1369353600;
    request.headers["host"] = "examplebucket.s3.amazonaws.com";
    request.payload_hash = sha256_hex(bytes_of(body));
    const std::string header = signed_s3_headers(request, kKeys, "us-east-1", kMay24of2013).at("authorization");
    CHECK(header.starts_with("AWS4-HMAC-SHA256 Credential=AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request,"));
    return header.substr(header.rfind('=') + 1);
  };
  CHECK(signature({"GET", "/test.txt", "", {{"range", "bytes=0-9"}}}) ==
        "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41");
  CHECK(signature({"GET", "/", s3_query({{"prefix", "J"}, {"max-keys", "2"}})}) ==
        "34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7");
  S3Request put{"PUT", "/test%24file.text"};
  put.headers = {{"date", "Fri, 24 May 2013 00:00:00 GMT"}, {"x-amz-storage-class", "REDUCED_REDUNDANCY"}};
  CHECK(signature(put, "Welcome to Amazon S3.") == "98ad721746da40c64f1a55b78f14c238d841ea1380cd77a1b5971af0ece108bd");
  CHECK(s3_query({{"prefix", "a b/+é="}}) == "prefix=a%20b%2F%2B%C3%A9%3D");
}

TEST_CASE("a bucket is named in the path at an endpoint, and in the host at Amazon") {
  const auto url = [](const char* location, const char* endpoint, const char* region = "") {
    const S3Address address = parse_s3_address({location, endpoint, region, kKeys});
    return address.scheme + "://" + address.host + address.bucket_path + "/" + address.prefix;
  };
  CHECK(url("s3://pcs", "") == "https://pcs.s3.us-east-1.amazonaws.com/");
  CHECK(url("s3://pcs/a b/é/", "", "eu-west-1") == "https://pcs.s3.eu-west-1.amazonaws.com/a b/é/");
  CHECK(url("s3://my.pcs/a", "") == "https://s3.us-east-1.amazonaws.com/my.pcs/a/");
  CHECK(url("s3://pcs/", "HTTPS://NAS.example:443/") == "https://nas.example/pcs/");
  CHECK(url("s3://pcs/a", "http://[::1]:9000") == "http://[::1]:9000/pcs/a/");
  CHECK(url("s3://pcs", "http://[::1]/storage/s3") == "http://[::1]/storage/s3/pcs/");
}

TEST_CASE("a malformed address is a usage error that repeats no secret") {
  const auto refused = [](const StoreAddress& address) {
    const Error error = error_of([&] { open_store(address); });
    return error.failure() == Failure::usage && !says(error, "hunter2");
  };
  for (const char* location : {"", "usb/vault", "https://pcs", "s3://", "s3://../a", "s3://me:hunter2@pcs", "s3://p cs",
                               "s3://pcs//a", "s3://pcs/a/../b", "s3://pcs/.", "s3://pcs/a\n", "s3://pcs/\xff"}) {
    CHECK_MESSAGE(refused({location, "", "", kKeys}), location);
  }
  for (const char* endpoint : {"nas", "ftp://nas", "file:///a", "http://", "http://me:hunter2@nas", "http://nas?a",
                               "http://nas/?a", "http://nas#a", "http://nas:", "http://nas:0", "http://nas:65536",
                               "http://[nas]", "http://nas/..", "http://n\ns"}) {
    CHECK_MESSAGE(refused({"s3://pcs", endpoint, "", kKeys}), endpoint);
  }
  for (const char* region : {"a/b", "a.b", "a b"}) CHECK(refused({"s3://pcs", "", region, kKeys}));
  for (const Credentials& keys : {Credentials{}, {"me", ""}, {"me\r\nA: b", "hunter2"}, {"me", "hunter2\n"}}) {
    CHECK(refused({"s3://pcs", "", "", keys}));
  }
}

TEST_CASE("a page of a list gives the objects directly under the prefix") {
  const auto parse = [](const std::string& inside) {
    return parse_s3_list("<?xml version='1.0'?><ListBucketResult xmlns='x'>" + inside + "</ListBucketResult>", "a&b/");
  };
  std::string entries;
  for (const char* key : {"a&amp;b/one", "a&amp;b/", "a&amp;b/c/two", "other/three", "a&amp;b/Four.txt", ""}) {
    entries += fmt::format("<Contents><Key>{}</Key><Size>7</Size></Contents>", key);
  }
  const auto page = parse(entries + "<IsTruncated>true</IsTruncated><NextContinuationToken>t</NextContinuationToken>");
  REQUIRE(page);
  REQUIRE(page->objects.size() == 1);
  CHECK(page->objects[0].name == "one");
  CHECK(page->objects[0].size_bytes == 7);
  CHECK(page->next_token == "t");
  CHECK(parse("<IsTruncated>false</IsTruncated>").value().next_token.empty());
  CHECK(!parse("<IsTruncated>true</IsTruncated>"));
  CHECK(!parse("<Contents><Key>a&amp;b/one</Key><Size>-1</Size></Contents>"));
  for (const char* other : {"", "<html/>", "<ListBucketResult><Contents>"}) CHECK(!parse_s3_list(other, ""));
}

TEST_CASE("a Content-Range is parsed strictly") {
  const ContentRange range = parse_content_range("bytes 2-4/10").value();
  CHECK((range.first == 2 && range.last == 4 && range.object_bytes == 10));
  CHECK(!parse_content_range("bytes 2-4/*").value().object_bytes);
  for (const char* header :
       {"", "bytes ", "bytes */10", "bytes 4-2/10", "bytes 2-10/10", "bytes 2/4-10", "bytes 2-4"}) {
    CHECK_MESSAGE(!parse_content_range(header), header);
  }
}

Error refusal_for(long status, std::string_view code, std::string_view message = "") {
  const std::string xml =
      fmt::format("<Error><Code>{}</Code><Message>{}</Message><Region>far-1</Region></Error>", code, message);
  HttpAnswer answer;
  answer.status = status;
  answer.body.assign(xml.begin(), xml.end());
  return s3_refusal(answer, "list", parse_s3_address({"s3://pcs", "", "", kKeys}), kKeys);
}

TEST_CASE("each refusal of a bucket names its remedy, and only a busy one counts as unreachable") {
  const std::tuple<long, const char*, const char*, Failure> cases[] = {
      {403, "SignatureDoesNotMatch", "--credentials", Failure::failed},
      {403, "AccessDenied", "read-only", Failure::failed},
      {404, "NoSuchBucket", "no such bucket", Failure::failed},
      {403, "QuotaExceeded", "full", Failure::failed},
      {507, "", "full", Failure::failed},
      {301, "PermanentRedirect", "--region far-1", Failure::failed},
      {400, "AuthorizationHeaderMalformed", "--region far-1", Failure::failed},
      {400, "SlowDown", "later", Failure::unreachable},
      {429, "", "later", Failure::unreachable},
      {502, "", "later", Failure::unreachable}};
  for (const auto& [status, code, remedy, failure] : cases) {
    const Error error = refusal_for(status, code);
    const bool is_right = says(error, remedy) && error.failure() == failure;
    CHECK_MESSAGE(is_right, std::string(error.what()));
  }
}

TEST_CASE("a server's words are cut short, and lose credentials and control characters") {
  for (const size_t padding : {0, 150, 5000}) {
    const Error error =
        refusal_for(403, "Odd", "\x1b[2J" + std::string(padding, '.') + kKeys.access_key + kKeys.secret_key);
    for (const char* part : {"\x1b", "AKIA", "wJal"}) CHECK(!says(error, part));
    CHECK(std::strlen(error.what()) < 500);
  }
}

}  // namespace
}  // namespace vmroam::testing::object_stores
