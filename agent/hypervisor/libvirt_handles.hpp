// Owning wrappers for libvirt's C handles. Only this folder's sources include it.
#pragma once

#include <libvirt/libvirt.h>
#include <libvirt/virterror.h>

#include <span>

#include "agent/hypervisor/guest.hpp"
#include "common/error.hpp"

namespace vmroam {

template <auto Free>
struct Release {
  template <class T>
  void operator()(T* pointer) const {
    Free(pointer);
  }
};

template <class T, auto Free>
using Owned = std::unique_ptr<T, Release<Free>>;

using DomainPtr = Owned<virDomain, virDomainFree>;
using PoolPtr = Owned<virStoragePool, virStoragePoolFree>;
using VolumePtr = Owned<virStorageVol, virStorageVolFree>;

struct Guest::Handle {
  DomainPtr domain;
};

// Returns a copy of a string that libvirt has allocated, and frees it. Null gives nothing.
inline std::optional<std::string> take_text(char* text) {
  const Owned<char, ::free> owner(text);
  return text == nullptr ? std::nullopt : std::optional<std::string>(text);
}

// Throws "libvirt could not ACTION", with this thread's last error.
[[noreturn]] inline void fail_libvirt(std::string_view action) {
  fail("libvirt could not {}: {}", action, virGetLastErrorMessage());
}

// Returns whether this thread's last call failed because the domain no longer exists.
inline bool domain_is_gone() { return virGetLastErrorCode() == VIR_ERR_NO_DOMAIN; }

// Returns the domains that match the VIR_CONNECT_LIST_DOMAINS_ `flags`.
inline std::vector<DomainPtr> list_domains(virConnect* connection, unsigned flags) {
  virDomain** array = nullptr;
  const int count = virConnectListAllDomains(connection, &array, flags);
  if (count < 0) fail_libvirt("list its domains");
  const Owned<virDomain*, ::free> owner(array);
  const std::span listed(array, static_cast<size_t>(count));
  return {listed.begin(), listed.end()};
}

// Returns a domain's XML as it is defined for its next start, or nothing on an error.
inline std::optional<std::string> saved_xml(virDomain* domain) {
  return take_text(virDomainGetXMLDesc(domain, VIR_DOMAIN_XML_INACTIVE | VIR_DOMAIN_XML_SECURE));
}

// Returns a pool's volume, or null if there is none.
inline VolumePtr volume_in(virConnect* connection, const std::string& pool, const std::string& volume) {
  const PoolPtr found(virStoragePoolLookupByName(connection, pool.c_str()));
  return VolumePtr(found ? virStorageVolLookupByName(found.get(), volume.c_str()) : nullptr);
}

}  // namespace vmroam
