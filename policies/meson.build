policies = declare_dependency(dependencies: common, link_with: static_library('policies',
  files('backups.cpp', 'holders.cpp', 'link_kind.cpp', 'pacer.cpp', 'read_ahead.cpp',
    'retention.cpp', 'schedule.cpp'),
  dependencies: common))
