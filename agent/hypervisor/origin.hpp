// The libvirt that an import takes a domain from. It may be another than the one that runs our guests, and may read
// files that we may not. It connects when it is first needed, and every call may block. One thread at a time uses it.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

namespace vmroam {

class Origin {
 public:
  using Progress = std::function<void(uint64_t done, uint64_t total)>;

  explicit Origin(std::string uri);
  // Returns the first libvirt of `uris` that has a domain of this name that is not vmroam's. Throws if none has.
  static Origin with_domain(const std::string& name, const std::vector<std::string>& uris);

  const std::string& uri() const { return uri_; }
  // Returns whether it is on another machine, so that its paths name nothing on this one.
  bool is_remote() const;
  // Returns whether it is a system's libvirt, and not a session's.
  bool is_system() const;

  // Returns a domain's XML. Throws unless it is shut off, with no managed save.
  std::string stopped_domain(const std::string& name);
  // Returns sentences about what libvirt keeps beside a domain's XML, and an import leaves behind.
  std::vector<std::string> left_behind(const std::string& name);
  // Returns the path of POOL/VOLUME, and throws if there is none.
  std::string path_of_volume(const std::string& volume);
  // These return where libvirt keeps UEFI variables and a TPM's state unless the XML says. There may be no such file.
  std::vector<std::string> usual_variables(const std::string& name) const;
  std::string usual_tpm_state(const std::string& uuid) const;

  // Has libvirt read a file into the new file `copy`. Returns false if there is no such file, and throws if a domain
  // uses it or it changes meanwhile.
  bool download(const std::string& path, const std::string& copy, const Progress& progress);

 private:
  struct Connection;
  Connection& connection();
  void require_unused(const std::string& path);

  std::string uri_;
  std::shared_ptr<Connection> connection_;
};

}  // namespace vmroam
