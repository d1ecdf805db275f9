#include "agent/hypervisor/fleet_cpu.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "agent/hypervisor/xml.hpp"
#include "common/text.hpp"

namespace vmroam {
namespace {

// Every QEMU has it.
constexpr const char* kLeastModel = "qemu64";

std::string vendor_of_model(const HostAbilities& here, const std::string& model) {
  const auto found = here.model_vendors.find(model);
  return found == here.model_vendors.end() || vendor_id_of(found->second).empty() ? "" : found->second;
}

// Releases up to 0.2.0 name one model and the differences from it, so our own libvirt must fill in the rest.
std::optional<HostCpu> cpu_of_older_release(const HostProfile& profile, const HostAbilities& here, const HostCpu& ours,
                                            const ModelFeatures& features_of) {
  pugi::xml_document document;
  document.load_buffer(profile.cpu.data(), profile.cpu.size());
  HostCpu cpu{
      vendor_of_model(here, document.child("cpu").child_value("model")), features_in(profile.cpu, features_of), {}};
  if (cpu.features.empty()) return std::nullopt;
  std::erase_if(cpu.features, is_vmx_detail);  // its libvirt may not know what ours finds in the model
  for (const std::string& model : ours.models) {
    const auto is_there = [&](const std::string& name) { return is_vmx_detail(name) || cpu.features.contains(name); };
    if (std::ranges::all_of(features_of(model), is_there)) cpu.models.insert(model);
  }
  return cpu;
}

std::string why_left_out(const FleetHost& host, bool kvm) {
  if (kvm && !host.profile.kvm)
    return fmt::format(
        "{0} is left out of the fleet's CPU, because KVM does not work there. Guests can only boot on {0}.", host.name);
  return fmt::format(
      "{0} is left out of the fleet's CPU, because it has not said which features it has, so it may refuse a running "
      "or suspended guest. Upgrade vmroam on {0}.",
      host.name);
}

// The one with the most features. Where all machines are of one vendor, the guest sees no model of another.
std::string best_model(const HostCpu& common, const HostAbilities& here, const ModelFeatures& features_of) {
  std::string best = kLeastModel;
  ptrdiff_t best_count = 0;
  for (const std::string& model : common.models) {
    if (const std::string vendor = vendor_of_model(here, model); !common.vendor.empty() && vendor != common.vendor)
      continue;
    // Those that are shared, so that machines whose libvirts know more or less about a model choose alike.
    const ptrdiff_t count = std::ranges::count_if(
        features_of(model), [&](const std::string& name) { return common.features.contains(name); });
    if (count > best_count) {
      best = model;
      best_count = count;
    }
  }
  return best;
}

}  // namespace

FleetCpu choose_fleet_cpu(bool kvm, const HostAbilities& here, const std::vector<FleetHost>& others,
                          const ModelFeatures& features_of) {
  const std::optional<HostCpu>& ours = kvm ? here.profile.kvm_cpu : here.profile.emulated_cpu;
  FleetCpu result;
  if (!ours) return result;
  HostCpu common = *ours;
  for (const FleetHost& host : others) {
    std::optional<HostCpu> theirs = kvm ? host.profile.kvm_cpu : host.profile.emulated_cpu;
    if (!host.profile.lists_cpu_features() && host.profile.kvm == kvm)
      theirs = cpu_of_older_release(host.profile, here, *ours, features_of);
    if (!theirs) {
      result.left_out.push_back(why_left_out(host, kvm));
      continue;
    }
    std::erase_if(common.features, [&](const std::string& name) { return !theirs->features.contains(name); });
    std::erase_if(common.models, [&](const std::string& name) { return !theirs->models.contains(name); });
    if (kvm && !theirs->vendor.empty() && theirs->vendor != ours->vendor) {
      result.of_other_vendor.push_back(host.name);
      common.vendor.clear();
    }
  }
  result.model = best_model(common, here, features_of);
  const std::string vendor = common.vendor.empty() ? vendor_of_model(here, result.model) : common.vendor;
  result.vendor_id = vendor_id_of(vendor.empty() && !result.of_other_vendor.empty() ? "Intel" : vendor);
  result.features = result.added_features = common.features;
  for (const std::string& name : features_of(result.model)) result.added_features.erase(name);
  return result;
}

std::string vendor_id_of(const std::string& vendor) {
  if (vendor == "Intel") return "GenuineIntel";
  if (vendor == "AMD") return "AuthenticAMD";
  return vendor == "Hygon" ? "HygonGenuine" : "";
}

std::string other_vendor_warning(const std::vector<std::string>& machines) {
  return fmt::format(
      "the processor of {} is of another vendor than this machine's. A guest sees the same CPU on both, and booting it "
      "on either is safe. KVM does not promise that a running or suspended guest survives the crossing: save your work "
      "in it first, or use 'vmctl resume VM --cold'.",
      joined(machines, " and "));
}

}  // namespace vmroam
