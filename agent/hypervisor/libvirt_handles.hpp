// Owning wrappers for libvirt's C handles. Only this folder's sources include it.
#pragma once

#include <libvirt/libvirt.h>
#include <libvirt/virterror.h>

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

struct Guest::Handle {
  DomainPtr domain;
};

inline std::optional<std::string> take_text(char* text) {
  const Owned<char, ::free> owner(text);
  return text == nullptr ? std::nullopt : std::optional<std::string>(text);
}

[[noreturn]] inline void fail_libvirt(std::string_view action) {
  fail("libvirt could not {}: {}", action, virGetLastErrorMessage());
}

inline bool domain_is_gone() { return virGetLastErrorCode() == VIR_ERR_NO_DOMAIN; }

}  // namespace vmroam
