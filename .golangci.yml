version: "2"
linters:
  default: standard
  enable:
    - depguard
    - errorlint
    - misspell
    - modernize
    - nilerr
    - revive
    - unconvert
    - unparam
    - usetesting
  settings:
    # Outside tests, imports point down the list in CONTRIBUTING.md. Each rule names all
    # of this module that a layer may import, so none of them reaches the lab, even indirectly.
    depguard:
      rules:
        base:
          list-mode: lax
          files: ["${base-path}/internal/base/**", "!$test"]
          allow:
            - github.com/skipstone-net/skipstone/internal/base/
          deny:
            - {pkg: github.com/skipstone-net/skipstone, desc: "internal/base knows no protocol"}
        pure:
          list-mode: lax
          files: ["${base-path}/internal/protocol/cert/**", "${base-path}/internal/protocol/core/**", "!$test"]
          allow:
            - github.com/skipstone-net/skipstone/internal/base/
            - github.com/skipstone-net/skipstone/internal/protocol/cert
            - github.com/skipstone-net/skipstone/internal/protocol/core
          deny:
            - {pkg: os, desc: "the pure packages do no I/O"}
            - {pkg: net$, desc: "the pure packages do no I/O"}
            - {pkg: net/http, desc: "the pure packages do no I/O"}
            - {pkg: github.com/skipstone-net/skipstone, desc: "the pure packages import only each other and internal/base"}
        protocol:
          list-mode: lax
          files: ["${base-path}/internal/protocol/**", "!$test"]
          allow:
            - github.com/skipstone-net/skipstone/internal/base/
            - github.com/skipstone-net/skipstone/internal/protocol/
          deny:
            - {pkg: github.com/skipstone-net/skipstone, desc: "internal/protocol lies below the layers that share it"}
        authority:
          list-mode: lax
          files: ["${base-path}/authority/**", "${base-path}/internal/authority/**", "!$test"]
          allow:
            - github.com/skipstone-net/skipstone/internal/base/
            - github.com/skipstone-net/skipstone/internal/protocol/
            - github.com/skipstone-net/skipstone/internal/authority
            - github.com/skipstone-net/skipstone/authority/cert
          deny:
            - {pkg: github.com/skipstone-net/skipstone, desc: "the authority lies below the overlay"}
        # The authority's parts, from the bottom up. Each names those that it may import.
        authority-storage:
          list-mode: lax
          files: ["${base-path}/internal/authority/storage/**", "!$test"]
          allow:
            - github.com/skipstone-net/skipstone/internal/authority/internal/pb
          deny:
            - {pkg: github.com/skipstone-net/skipstone/internal/authority, desc: "a part imports only those below it"}
        authority-registry:
          list-mode: lax
          files: ["${base-path}/internal/authority/registry/**", "!$test"]
          allow:
            - github.com/skipstone-net/skipstone/internal/authority/internal/pb
            - github.com/skipstone-net/skipstone/internal/authority/storage
          deny:
            - {pkg: github.com/skipstone-net/skipstone/internal/authority, desc: "a part imports only those below it"}
        authority-settings:
          list-mode: lax
          files: ["${base-path}/internal/authority/settings/**", "!$test"]
          allow:
            - github.com/skipstone-net/skipstone/internal/authority/internal/pb
            - github.com/skipstone-net/skipstone/internal/authority/registry
            - github.com/skipstone-net/skipstone/internal/authority/storage
          deny:
            - {pkg: github.com/skipstone-net/skipstone/internal/authority, desc: "a part imports only those below it"}
        authority-serve:
          list-mode: lax
          files: ["${base-path}/internal/authority/serve/**", "!$test"]
          allow:
            - github.com/skipstone-net/skipstone/internal/authority/internal/pb
            - github.com/skipstone-net/skipstone/internal/authority/settings
            - github.com/skipstone-net/skipstone/internal/authority/registry
            - github.com/skipstone-net/skipstone/internal/authority/storage
          deny:
            - {pkg: github.com/skipstone-net/skipstone/internal/authority, desc: "a part imports only those below it"}
        authority-cluster-relays-publish:
          list-mode: lax
          files: ["${base-path}/internal/authority/{cluster,relays,publish}/**", "!$test"]
          allow:
            - github.com/skipstone-net/skipstone/internal/authority/internal/pb
            - github.com/skipstone-net/skipstone/internal/authority/serve
            - github.com/skipstone-net/skipstone/internal/authority/settings
            - github.com/skipstone-net/skipstone/internal/authority/registry
            - github.com/skipstone-net/skipstone/internal/authority/storage
          deny:
            - {pkg: github.com/skipstone-net/skipstone/internal/authority, desc: "a part imports only those below it"}
        authority-govern:
          list-mode: lax
          files: ["${base-path}/internal/authority/govern/**", "!$test"]
          allow:
            - github.com/skipstone-net/skipstone/internal/authority/internal/pb
            - github.com/skipstone-net/skipstone/internal/authority/publish
            - github.com/skipstone-net/skipstone/internal/authority/serve
            - github.com/skipstone-net/skipstone/internal/authority/settings
            - github.com/skipstone-net/skipstone/internal/authority/registry
            - github.com/skipstone-net/skipstone/internal/authority/storage
          deny:
            - {pkg: github.com/skipstone-net/skipstone/internal/authority, desc: "a part imports only those below it"}
        authority-census-voting:
          list-mode: lax
          files: ["${base-path}/internal/authority/{census,voting}/**", "!$test"]
          allow:
            - github.com/skipstone-net/skipstone/internal/authority/internal/pb
            - github.com/skipstone-net/skipstone/internal/authority/govern
            - github.com/skipstone-net/skipstone/internal/authority/publish
            - github.com/skipstone-net/skipstone/internal/authority/serve
            - github.com/skipstone-net/skipstone/internal/authority/settings
            - github.com/skipstone-net/skipstone/internal/authority/registry
            - github.com/skipstone-net/skipstone/internal/authority/storage
          deny:
            - {pkg: github.com/skipstone-net/skipstone/internal/authority, desc: "a part imports only those below it"}
        authority-answer-backup:
          list-mode: lax
          files: ["${base-path}/internal/authority/{answer,backup}/**", "!$test"]
          allow:
            - github.com/skipstone-net/skipstone/internal/authority/internal/pb
            - github.com/skipstone-net/skipstone/internal/authority/census
            - github.com/skipstone-net/skipstone/internal/authority/voting
            - github.com/skipstone-net/skipstone/internal/authority/govern
            - github.com/skipstone-net/skipstone/internal/authority/publish
            - github.com/skipstone-net/skipstone/internal/authority/relays
            - github.com/skipstone-net/skipstone/internal/authority/serve
            - github.com/skipstone-net/skipstone/internal/authority/settings
            - github.com/skipstone-net/skipstone/internal/authority/registry
            - github.com/skipstone-net/skipstone/internal/authority/storage
          deny:
            - {pkg: github.com/skipstone-net/skipstone/internal/authority, desc: "a part imports only those below it"}
        authority-offline:
          list-mode: lax
          files: ["${base-path}/internal/authority/{storage,registry,census,backup}/**", "!$test"]
          allow:
            - github.com/libp2p/go-libp2p/core/crypto
            - github.com/libp2p/go-libp2p/core/peer$
            - github.com/libp2p/go-libp2p/core/pnet
          deny:
            - {pkg: net$, desc: "these parts call no peer"}
            - {pkg: github.com/libp2p/go-libp2p, desc: "these parts call no peer"}
            - {pkg: github.com/skipstone-net/skipstone/internal/base/frame, desc: "these parts call no peer"}
        byzskip:
          list-mode: lax
          files: ["${base-path}/byzskip/**", "!$test"]
          allow:
            - github.com/skipstone-net/skipstone/internal/base/
            - github.com/skipstone-net/skipstone/internal/protocol/
            - github.com/skipstone-net/skipstone/authority
            - github.com/skipstone-net/skipstone/byzskip
          deny:
            - {pkg: github.com/skipstone-net/skipstone, desc: "the overlay lies below anon, the plugin and the lab"}
        anon:
          list-mode: lax
          files: ["${base-path}/anon/**", "!$test"]
          allow:
            - github.com/skipstone-net/skipstone/internal/base/
            - github.com/skipstone-net/skipstone/internal/protocol/
            - github.com/skipstone-net/skipstone/authority
            - github.com/skipstone-net/skipstone/byzskip
            - github.com/skipstone-net/skipstone/anon
          deny:
            - {pkg: github.com/skipstone-net/skipstone, desc: "anon lies below the plugin and the lab"}
        # Whatever is anonymous leaves by the gate in anon/gate.go, so it gets nothing else that can send.
        anonymous:
          list-mode: lax
          files: ["${base-path}/anon/internal/circuit/**", "${base-path}/anon/internal/service/**", "!$test"]
          allow:
            - github.com/libp2p/go-libp2p/core/peer
          deny:
            - {pkg: github.com/libp2p/go-libp2p/, desc: "only the gate has the host"}
            - {pkg: github.com/skipstone-net/skipstone/byzskip, desc: "only the gate has the overlay"}
            - {pkg: github.com/skipstone-net/skipstone/internal/protocol/overlay, desc: "only the gate has the overlay"}
            - {pkg: github.com/skipstone-net/skipstone/authority$, desc: "the authority is asked through circuits"}
            - {pkg: github.com/skipstone-net/skipstone/anon/internal/relay, desc: "the relay acts in the node's own name"}
        ipfs:
          list-mode: lax
          files: ["${base-path}/plugin/**", "${base-path}/cmd/ipfs/**", "!$test"]
          allow:
            - github.com/skipstone-net/skipstone/internal/base/
            - github.com/skipstone-net/skipstone/internal/protocol/
            - github.com/skipstone-net/skipstone/authority
            - github.com/skipstone-net/skipstone/byzskip
            - github.com/skipstone-net/skipstone/anon
            - github.com/skipstone-net/skipstone/plugin
          deny:
            - {pkg: github.com/skipstone-net/skipstone, desc: "ipfs links nothing of the lab or the programs"}
        ipfs-member:
          list-mode: lax
          files: ["${base-path}/plugin/**", "${base-path}/cmd/ipfs/**", "!$test"]
          deny:
            - {pkg: github.com/skipstone-net/skipstone/authority$, desc: "ipfs is only a member: use internal/protocol/member"}
            - {pkg: github.com/skipstone-net/skipstone/internal/authority, desc: "ipfs is only a member: use internal/protocol/member"}
            - {pkg: github.com/skipstone-net/skipstone/internal/protocol/store, desc: "ipfs is only a member, and has no authority's store"}
        # The plugin's parts, from the top: commands; router, fetching and gateway; membership and p2phost;
        # settings. All else in plugin/internal is a helper, below them. Only plugin/ itself wires them.
        ipfs-parts:
          list-mode: lax
          files: ["${base-path}/plugin/internal/**", "!$test"]
          deny:
            - {pkg: github.com/skipstone-net/skipstone/plugin/internal/commands, desc: "only the wiring imports this part"}
            - {pkg: github.com/skipstone-net/skipstone/plugin/internal/gateway, desc: "only the wiring imports this part"}
            - {pkg: github.com/skipstone-net/skipstone/plugin/internal/p2phost, desc: "only the wiring imports this part"}
        ipfs-below-commands:
          list-mode: lax
          files: ["${base-path}/plugin/internal/**", "!${base-path}/plugin/internal/commands/**", "!$test"]
          deny:
            - {pkg: github.com/skipstone-net/skipstone/plugin/internal/fetching, desc: "only the commands and the wiring import this part"}
            - {pkg: github.com/skipstone-net/skipstone/plugin/internal/router, desc: "only the commands and the wiring import this part"}
        ipfs-below-membership:
          list-mode: lax
          files: ["${base-path}/plugin/internal/**", "!${base-path}/plugin/internal/{commands,router,fetching,gateway}/**", "!$test"]
          deny:
            - {pkg: github.com/skipstone-net/skipstone/plugin/internal/membership, desc: "this package lies below the membership, or beside it"}
        ipfs-helpers:
          list-mode: lax
          files: ["${base-path}/plugin/internal/**", "!${base-path}/plugin/internal/{settings,p2phost,membership,router,fetching,gateway,commands}/**", "!$test"]
          deny:
            - {pkg: github.com/ipfs/kubo, desc: "a helper knows neither Kubo nor its config"}
            - {pkg: github.com/skipstone-net/skipstone/plugin/internal/settings, desc: "a helper knows neither Kubo nor its config"}
        lab:
          list-mode: lax
          files: ["${base-path}/internal/lab/**", "!$test"]
          allow:
            - github.com/skipstone-net/skipstone/internal/
            - github.com/skipstone-net/skipstone/authority
            - github.com/skipstone-net/skipstone/byzskip
            - github.com/skipstone-net/skipstone/anon
          deny:
            - {pkg: github.com/skipstone-net/skipstone, desc: "the lab lies below the programs, and runs Kubo only as a process"}
        # This also covers a folder that has no rule of its own yet.
        product:
          list-mode: lax
          files: ["$all", "!$test", "!${base-path}/{internal/lab,cmd/skipstone,testplans,bench}/**"]
          deny:
            - {pkg: github.com/skipstone-net/skipstone/internal/lab, desc: "only the programs link the lab"}
            - {pkg: github.com/skipstone-net/skipstone/testplans, desc: "only the programs link the lab"}
            - {pkg: github.com/skipstone-net/skipstone/internal/protocol/store/etcd$, desc: "only skipstone links etcd's client"}
        # Kubo is slow to build, so this holds for tests too.
        kubo:
          list-mode: lax
          files: ["$all", "!${base-path}/plugin/**", "!${base-path}/cmd/ipfs/**"]
          deny:
            - {pkg: github.com/ipfs/kubo, desc: "only plugin and cmd/ipfs know Kubo"}
            - {pkg: github.com/skipstone-net/skipstone/plugin, desc: "only cmd/ipfs links the plugin"}
        root:
          list-mode: lax
          files: ["${base-path}/*.go", "!$test"]
          allow:
            - github.com/skipstone-net/skipstone/internal/base/
            - github.com/skipstone-net/skipstone/internal/protocol/
            - github.com/skipstone-net/skipstone/authority/cert
            - github.com/skipstone-net/skipstone/byzskip
            - github.com/skipstone-net/skipstone/anon
          deny:
            - {pkg: github.com/skipstone-net/skipstone, desc: "a member links nothing of the authority's server, the plugin or the lab"}
    misspell:
      locale: ""
    revive:
      rules:
        - name: exported
        - name: package-comments
        - name: context-as-argument
          arguments: [{allowTypesBefore: "*testing.T,testing.TB,*testing.B"}]
        - name: error-return
        - name: error-strings
        - name: indent-error-flow
        - name: receiver-naming
        - name: var-naming
  exclusions:
    presets:
      - std-error-handling
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
