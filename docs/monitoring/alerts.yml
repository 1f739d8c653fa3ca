# Prometheus alert rules for Skipstone. Name this file under rule_files.
groups:
  - name: skipstone-node
    rules:
      # Only Kubo has ipfs_info. The authority has no neighbours either, and needs none.
      - alert: SkipstoneNodeIsolated
        expr: skipstone_overlay_neighbours == 0 and on (job, instance) ipfs_info
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches no other member"
          description: Run `ipfs skipstone status` there, which names the cause.
      # These two gauges are zero in the authority, and in a node that has not joined.
      - alert: SkipstoneCertificateNotRenewed
        expr: time() - (skipstone_certificate_renewal_timestamp_seconds > 0) > 3600
        for: 0m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} should have renewed its certificate {{ $value | humanizeDuration }} ago"
          description: It works until the certificate expires. `ipfs skipstone status` says when that is, and why the authority does not renew it.
      # A running node renews before half of a certificate's life has passed, whatever the lifetime.
      - alert: SkipstoneCertificateExpiring
        expr: >-
          (skipstone_certificate_expiry_timestamp_seconds - time() > 0)
          < (skipstone_certificate_expiry_timestamp_seconds - skipstone_certificate_renewal_timestamp_seconds) / 2
        for: 0m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} stops working in {{ $value | humanizeDuration }}"
          description: Half of the time that it can do without the authority has passed. Bring the authority back, or restore its backup.
      - alert: SkipstoneCertificateExpired
        expr: (skipstone_certificate_expiry_timestamp_seconds > 0) <= time()
        for: 0m
        labels: {severity: critical}
        annotations:
          summary: "The certificate of {{ $labels.instance }} has expired"
          description: It cannot use the network. It renews by itself as soon as the authority answers.
      - alert: SkipstoneRequestsUnanswered
        expr: >-
          sum without (ending) (rate(skipstone_overlay_request_seconds_count{ending="unanswered"}[15m]))
          / sum without (ending) (rate(skipstone_overlay_request_seconds_count[15m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets no answer to more than a tenth of its requests"
          description: Check its network and its clock, and `skipstone authority status` for silent members.
      - alert: SkipstoneFaultyNeighbour
        expr: increase(skipstone_overlay_messages_dropped_total{reason=~"signature|protocol"}[15m]) > 0
        for: 0m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has dropped forged or malformed messages"
          description: GOLOG_LOG_LEVEL=skipstone/overlay=debug logs who sends them.
      - alert: SkipstoneNoRoomForRecords
        expr: increase(skipstone_records_refused_total{reason="quota"}[1h]) > 0
        for: 0m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has refused records for lack of room"
          description: Raise MemberQuota or Capacity there, or have the publisher announce less.
      - alert: SkipstoneAnnouncementsFail
        expr: >-
          sum without (outcome) (rate(skipstone_announced_blocks_total{outcome="failed"}[15m]))
          / sum without (outcome) (rate(skipstone_announced_blocks_total[15m])) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} fails to announce most of its blocks"
          description: Others cannot find them. `ipfs skipstone status` says why.
      - alert: SkipstoneRottenBlocks
        expr: skipstone_blocks_rotten > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has blocks that do not match their hash, and no good copy"
          description: Check its disk. `ipfs skipstone status` names the blocks.
      - alert: SkipstoneBlocksWithheld
        expr: increase(skipstone_blocks_withheld_total[1h]) > 100
        for: 0m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} meets peers that claim blocks and do not send them"
          description: Reads go on by other providers. `ipfs skipstone sources` names the peers.
      - alert: SkipstoneCircuitsFail
        expr: >-
          sum without (outcome) (rate(skipstone_circuit_build_seconds_count{outcome="failed"}[15m]))
          / sum without (outcome) (rate(skipstone_circuit_build_seconds_count[15m])) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} fails to build most of its circuits"
          description: Relays are down or refuse. Anonymous reads and hidden services suffer.
      - alert: SkipstoneServiceFlooded
        expr: rate(skipstone_introductions_total{outcome="limited"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is turning requests to its hidden services away"
          description: Someone floods them. Visitors without a pass may not get through.
  - name: skipstone-authority
    rules:
      - alert: SkipstoneAuthorityGone
        expr: absent(skipstone_authority_requests_total)
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "No authority is being scraped"
          description: Nobody can join, renew or be revoked. Remove this rule if you watch only nodes.
      - alert: SkipstoneAuthorityWithdrawn
        expr: skipstone_authority_serving == 0 and on (instance) skipstone_authority_requests_total
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The authority's server {{ $labels.instance }} does not serve"
          description: It cannot reach etcd, or its clock disagrees with the other servers'. Its log says which.
      - alert: SkipstoneAuthorityUnvisited
        expr: sum without (instance) (increase(skipstone_authority_requests_total{kind="check-in", refusal="NONE"}[30m])) == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "No server of {{ $labels.job }} has had a check-in for half an hour"
          description: Members cannot reach it, and their certificates will expire.
      - alert: SkipstoneAuthorityFails
        expr: increase(skipstone_authority_requests_total{kind=~"join|check-in|leave", refusal="FAILED"}[15m]) > 0
        for: 0m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot serve some requests"
          description: Read its log. Its disk may be full.
