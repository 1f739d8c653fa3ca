# `make dist` sets the variables.
name: skipstone
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: net
maintainer: The Skipstone maintainers
license: MIT
description: |-
  IPFS routing that keeps working when members lie
  Holds skipstone, which runs a network's authority, and ipfs, which is Kubo
  with the Skipstone plugin. That takes the place of a stock ipfs.
# The certificates are for HTTPS: to public routers, DNS resolvers and pinning services.
depends: [ca-certificates, passwd]
# The names under which stock Kubo is packaged. The script below warns of one that
# was installed by hand.
conflicts: [kubo, ipfs-kubo, ipfs, go-ipfs]
scripts:
  postinstall: packaging/deb/postinst
  preremove: packaging/deb/prerm
contents:
  - {src: "${STAGE}/ipfs", dst: /usr/bin/ipfs, expand: true, file_info: {mode: 0o755}}
  - {src: "${STAGE}/skipstone", dst: /usr/bin/skipstone, expand: true, file_info: {mode: 0o755}}
  - {src: "${STAGE}/completions/ipfs.bash", dst: /usr/share/bash-completion/completions/ipfs, expand: true, file_info: {mode: 0o644}}
  - {src: "${STAGE}/completions/ipfs.fish", dst: /usr/share/fish/vendor_completions.d/ipfs.fish, expand: true, file_info: {mode: 0o644}}
  - {src: "${STAGE}/completions/ipfs.zsh", dst: /usr/share/zsh/vendor-completions/_ipfs, expand: true, file_info: {mode: 0o644}}
  - {src: "${STAGE}/completions/skipstone.bash", dst: /usr/share/bash-completion/completions/skipstone, expand: true, file_info: {mode: 0o644}}
  - {src: "${STAGE}/completions/skipstone.fish", dst: /usr/share/fish/vendor_completions.d/skipstone.fish, expand: true, file_info: {mode: 0o644}}
  - {src: "${STAGE}/completions/skipstone.zsh", dst: /usr/share/zsh/vendor-completions/_skipstone, expand: true, file_info: {mode: 0o644}}
  - {src: "${STAGE}/systemd/*", dst: /usr/lib/systemd/system/, expand: true, file_info: {mode: 0o644}}
  - {src: "${STAGE}/docs/*.{md,svg,png}", dst: /usr/share/doc/skipstone/docs/, expand: true, file_info: {mode: 0o644}}
  - {src: "${STAGE}/docs/monitoring/*", dst: /usr/share/doc/skipstone/docs/monitoring/, expand: true, file_info: {mode: 0o644}}
  - {src: "${STAGE}/*.md", dst: /usr/share/doc/skipstone/, expand: true, file_info: {mode: 0o644}}
  - {src: "${STAGE}/LICENSE", dst: /usr/share/doc/skipstone/copyright, expand: true, file_info: {mode: 0o644}}
