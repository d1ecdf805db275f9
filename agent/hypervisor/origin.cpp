#include "agent/hypervisor/origin.hpp"

#include <filesystem>
#include <regex>

#include "agent/hypervisor/definition.hpp"
#include "agent/hypervisor/domain_xml.hpp"
#include "agent/hypervisor/libvirt_handles.hpp"
#include "common/config/paths.hpp"
#include "common/os/file_system.hpp"
#include "common/os/loop.hpp"
#include "common/os/mutex.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

using ConnectionPtr = Owned<virConnect, virConnectClose>;

constexpr size_t kDownloadChunkBytes = 256 * kKiB;
constexpr size_t kMaxNamedSnapshots = 20;

[[noreturn]] void fail_to_connect(const std::string& uri) {
  fail("cannot connect to libvirt at {}: {}. {}", uri, virGetLastErrorMessage(),
       uri.find("/system") == std::string::npos
           ? "Install libvirt-daemon and qemu-system-x86, or name another with --from."
           : "You must be in the group libvirt: 'sudo adduser $USER libvirt', log in again, and restart vmroam.");
}

// A pool that lives only while this does. libvirt reads a file for us only as a pool's volume.
class TemporaryPool {
 public:
  TemporaryPool(virConnect* libvirt, const std::string& folder) {
    pugi::xml_document document;
    pugi::xml_node pool = xml::set(document.append_child("pool"), "type", "dir");
    pool.append_child("name").text() = ("vmroam-import-" + random_uuid().substr(0, 8)).c_str();
    pool.append_child("target").append_child("path").text() = folder.c_str();
    pool_.reset(virStoragePoolCreateXML(libvirt, xml::text_of(document).c_str(), VIR_STORAGE_POOL_CREATE_NORMAL));
    const virError* error = virGetLastError();
    const bool is_missing = error != nullptr && error->code == VIR_ERR_SYSTEM_ERROR && error->int1 == ENOENT;
    if (!pool_ && !is_missing) fail_libvirt("look into " + folder);
  }
  TemporaryPool(const TemporaryPool&) = delete;
  TemporaryPool& operator=(const TemporaryPool&) = delete;
  // That stops the pool, and deletes no file.
  ~TemporaryPool() {
    if (pool_) virStoragePoolDestroy(pool_.get());
  }

 private:
  PoolPtr pool_;
};

// Returns false if there is no such file. `use` should be quick: a pool would outlive an agent that is killed
// meanwhile, and a stream needs none once it is open.
bool with_volume(virConnect* libvirt, const std::string& path, const std::function<void(virStorageVol*)>& use) {
  static Mutex mutex;  // or an import could find another's pool just before it ends
  const Lock one_at_a_time(mutex);
  const std::string folder = std::filesystem::path(path).parent_path();
  std::optional<TemporaryPool> temporary_pool;
  VolumePtr volume(virStorageVolLookupByPath(libvirt, path.c_str()));
  if (!volume) {
    if (const PoolPtr pool(virStoragePoolLookupByTargetPath(libvirt, folder.c_str())); pool) {
      if (virStoragePoolRefresh(pool.get(), 0) != 0) fail_libvirt("look into " + folder);
    } else if (folder == "/dev") {
      fail("libvirt has no pool with {}, and one on /dev would open every device", path);
    } else {
      temporary_pool.emplace(libvirt, folder);
    }
    volume.reset(virStorageVolLookupByPath(libvirt, path.c_str()));
  }
  if (!volume && virGetLastErrorCode() == VIR_ERR_NO_STORAGE_VOL) return false;
  if (!volume) fail_libvirt("find " + path);
  use(volume.get());
  return true;
}

// Its length and its time of change.
using VolumeState = std::pair<uint64_t, std::string>;

VolumeState state_of(virStorageVol* volume) {
  const auto text = take_text(virStorageVolGetXMLDesc(volume, 0));
  if (!text) fail_libvirt("describe the volume");
  pugi::xml_document document;
  const pugi::xml_node root = xml::parse(document, *text, "volume");
  return {root.child("physical").text().as_ullong(), root.child("target").child("timestamps").child_value("mtime")};
}

// Returns its length.
uint64_t receive_sparsely(virStream* stream, File& file, const std::function<void(uint64_t)>& progress) {
  std::string chunk(kDownloadChunkBytes, 0);
  uint64_t offset = 0;
  for (int got = 0;
       (got = virStreamRecvFlags(stream, chunk.data(), chunk.size(), VIR_STREAM_RECV_STOP_AT_HOLE)) != 0;) {
    long long length = got;
    if (got < 0 && (got != -3 || virStreamRecvHole(stream, &length, 0) != 0)) fail_libvirt("read the volume");
    const ByteView data = bytes_of(chunk).first(static_cast<size_t>(std::max(got, 0)));
    if (!is_all_zeroes(data)) file.write(offset, data);
    progress(offset += static_cast<uint64_t>(length));
  }
  if (virStreamFinish(stream) != 0) fail_libvirt("read the volume");
  file.truncate(offset);
  return offset;
}

}  // namespace

struct Origin::Connection {
  ConnectionPtr handle;
};

Origin::Origin(std::string uri) : uri_(std::move(uri)) {}

Origin::Connection& Origin::connection() {
  if (connection_) return *connection_;
  virSetErrorFunc(nullptr, [](void*, virError*) {});
  ConnectionPtr handle(virConnectOpen(uri_.c_str()));
  if (!handle) fail_to_connect(uri_);
  connection_ = std::make_shared<Connection>(Connection{std::move(handle)});
  return *connection_;
}

Origin Origin::with_domain(const std::string& name, const std::vector<std::string>& uris) {
  virSetErrorFunc(nullptr, [](void*, virError*) {});
  std::vector<std::string> names;
  std::vector<std::string> searched;
  Outcome first_failure;
  bool is_ours = false;
  for (const std::string& uri : uris) {
    // Anyone may look, so nobody is asked for a password for a libvirt that lacks it.
    ConnectionPtr libvirt(virConnectOpenReadOnly(uri.c_str()));
    if (!libvirt) libvirt.reset(virConnectOpen(uri.c_str()));
    if (!libvirt && !first_failure) first_failure = attempt([&] { fail_to_connect(uri); });
    if (!libvirt) continue;
    searched.push_back(uri);
    for (const DomainPtr& domain : list_domains(libvirt.get(), 0)) {
      const bool is_tagged =
          DomainTag::in_domain(take_text(virDomainGetXMLDesc(domain.get(), 0)).value_or("")).has_value();
      if (!is_tagged) names.emplace_back(virDomainGetName(domain.get()));
      if (virDomainGetName(domain.get()) != name) continue;
      if (!is_tagged) return Origin(uri);
      is_ours = true;
    }
  }
  if (searched.empty() && first_failure) throw Error(*first_failure);
  if (is_ours) fail("domain {} is a VM of vmroam's already. 'vmctl clone' copies one.", name);
  fail(
      "libvirt at {} has no domain '{}'.{} 'virsh -c URI list --all' lists them, and --from URI names another libvirt.",
      joined(searched, " and at "), name.substr(0, 100), suggestion(name, names));
}

bool Origin::is_remote() const {
  static const std::regex kLocal(R"(^[^:]*:///)");
  return !std::regex_search(uri_.substr(0, 100), kLocal);
}

bool Origin::is_system() const { return uri_.substr(0, uri_.find('?')).ends_with("/system"); }

std::string Origin::stopped_domain(const std::string& name) {
  const DomainPtr domain(virDomainLookupByName(connection().handle.get(), name.c_str()));
  if (!domain) fail_libvirt("find the domain");
  if (virDomainIsActive(domain.get()) != 0 || virDomainHasManagedSaveImage(domain.get(), 0) > 0)
    fail(Failure::in_use, "domain {} is running or saved, so its disks are not whole. Shut it down first.", name);
  const auto text = saved_xml(domain.get());
  if (!text) fail_libvirt("describe the domain");
  return *text;
}

std::vector<std::string> Origin::left_behind(const std::string& name) {
  const DomainPtr domain(virDomainLookupByName(connection().handle.get(), name.c_str()));
  virDomainSnapshot** array = nullptr;
  const int count = domain ? virDomainListAllSnapshots(domain.get(), &array, VIR_DOMAIN_SNAPSHOT_LIST_TOPOLOGICAL) : -1;
  if (count < 0) fail_libvirt("list the domain's snapshots");
  const Owned<virDomainSnapshot*, ::free> owner(array);
  std::vector<std::string> names;
  for (virDomainSnapshot* each : std::span(array, static_cast<size_t>(count))) {
    const Owned<virDomainSnapshot, virDomainSnapshotFree> snapshot(each);
    if (names.size() < kMaxNamedSnapshots) names.emplace_back(virDomainSnapshotGetName(snapshot.get()));
  }
  std::vector<std::string> sentences;
  if (count > 0)
    sentences.push_back(fmt::format(
        "libvirt's snapshots stay behind with the original: {}{}. Only the domain as it is now is imported.",
        joined(names), count > std::ssize(names) ? fmt::format(" and {} more", count - std::ssize(names)) : ""));
  if (virDomainListAllCheckpoints(domain.get(), nullptr, 0) > 0)
    sentences.emplace_back("libvirt's checkpoints for incremental backups stay behind with the original.");
  if (int starts = 0; virDomainGetAutostart(domain.get(), &starts) == 0 && starts != 0)
    sentences.push_back(
        fmt::format("the original starts with its host, and the VM does not. To keep the original off: virsh -c {} "
                    "autostart --disable {}",
                    uri_, name));
  return sentences;
}

std::string Origin::path_of_volume(const std::string& volume) {
  const size_t slash = volume.find('/');
  const VolumePtr found = volume_in(connection().handle.get(), volume.substr(0, slash), volume.substr(slash + 1));
  const auto path = found ? take_text(virStorageVolGetPath(found.get())) : std::nullopt;
  if (!path)
    fail("libvirt at {} has no volume {}. Start its pool with 'virsh pool-start', or name its libvirt with --from.",
         uri_, volume);
  return *path;
}

std::vector<std::string> Origin::usual_variables(const std::string& name) const {
  const std::string folder = is_system() ? "/var/lib" : user_folder("XDG_CONFIG_HOME", ".config");
  const std::string stem = fmt::format("{}/libvirt/qemu/nvram/{}_VARS", folder, name);
  return {stem + ".fd", stem + ".qcow2"};
}

std::string Origin::usual_tpm_state(const std::string& uuid) const {
  const std::string folder =
      is_system() ? "/var/lib/libvirt" : user_folder("XDG_CONFIG_HOME", ".config") + "/libvirt/qemu";
  return fmt::format("{}/swtpm/{}/tpm2/{}", folder, uuid, kTpmStateFile);
}

void Origin::require_unused(const std::string& path) {
  for (const DomainPtr& domain : list_domains(connection().handle.get(), VIR_CONNECT_LIST_DOMAINS_ACTIVE)) {
    pugi::xml_document document;
    const auto text = take_text(virDomainGetXMLDesc(domain.get(), 0));
    if (!text) continue;
    for (const pugi::xpath_node& found :
         xml::parse(document, *text, "domain").select_nodes("devices/disk[not(readonly)]/source/@*")) {
      if (found.attribute().value() == path)
        fail(Failure::in_use, "{} is in use by domain {}. Shut that down first.", path, virDomainGetName(domain.get()));
    }
  }
}

bool Origin::download(const std::string& path, const std::string& copy, const Progress& progress) {
  virConnect* libvirt = connection().handle.get();
  const Owned<virStream, virStreamFree> stream(virStreamNew(libvirt, 0));
  std::unique_ptr<File> file;
  VolumeState before;
  const bool exists = with_volume(libvirt, path, [&](virStorageVol* volume) {
    require_unused(path);
    before = state_of(volume);
    file = real_file_system().open(copy, FileSystem::IfMissing::create);
    if (!stream || virStorageVolDownload(volume, stream.get(), 0, 0, VIR_STORAGE_VOL_DOWNLOAD_SPARSE_STREAM) != 0)
      fail_libvirt("read " + path);
  });
  if (!exists) return false;
  uint64_t length = 0;
  if (const Outcome error = attempt([&] {
        length = receive_sparsely(stream.get(), *file, [&](uint64_t done) { progress(done, before.first); });
      })) {
    virStreamAbort(stream.get());
    throw Error(*error);
  }
  require_unused(path);
  std::optional<VolumeState> after;
  with_volume(libvirt, path, [&](virStorageVol* volume) { after = state_of(volume); });
  if (after != before || length < before.first)
    fail(Failure::in_use, "{} changed while it was being read. Shut down the VM that uses it, and try again.", path);
  return true;
}

}  // namespace vmroam
