// What the commands share that make a new VM.
#pragma once

#include "agent/control/call.hpp"

namespace vmroam {

// Returns the name that the argument gives. Throws unless a new VM can have it.
std::string new_name(Call& call, const char* argument = "vm");

// Returns the hardware that the arguments ask for. Where they are silent, it is that of `base`, and then the usual.
DesktopSpec desktop_spec(Call& call, DesktopSpec base = {});

// A VM in the making. Nobody knows of it until it is finished, and nothing stays of it if it never is.
class NewVm {
 public:
  NewVm(Call& call, std::string name) : call_(call), name_(std::move(name)), id_(VmId{real_random() | 1}) {}
  // This one also opens its head, with that layout.
  NewVm(Call& call, std::string name, const Layout& layout);
  NewVm(const NewVm&) = delete;
  NewVm& operator=(const NewVm&) = delete;
  ~NewVm();

  VmId id() const { return id_; }
  // Makes it durable and known to the fleet, and returns its name and its disks.
  Json finish(const std::map<LabelId, Label>& labels = {});

 private:
  Call& call_;
  const std::string name_;
  const VmId id_;
  bool finished_ = false;
};

}  // namespace vmroam
