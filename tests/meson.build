# Built only when asked for: scripts/test and scripts/bench do.
executable('link_relay', 'support/link_relay.cpp', dependencies: common, build_by_default: false)

test_support = declare_dependency(dependencies: [agent_core, sqlite], link_with: static_library('test_support',
  files('support/memory_file_system.cpp', 'support/sqlite_vfs.cpp'), dependencies: [common, sqlite],
  build_by_default: false))

executable('unit_tests', files('unit/main.cpp', 'unit/memory_test.cpp',
    'unit/policies_test.cpp', 'unit/store_test.cpp', 'unit/values_test.cpp'),
  dependencies: [test_support, agent_host], link_args: '-lrapidcheck', build_by_default: false)

executable('simulate', files('simulation/main.cpp', 'simulation/scenario.cpp', 'simulation/world.cpp'),
  dependencies: [test_support, directory_core], build_by_default: false)

shared_module('trap', 'support/trap.cpp', override_options: ['b_sanitize=none'], build_by_default: false)
