# Example Prometheus alert rules. They assume a scrape job named xcap-gateway.
groups:
  - name: xcap-gateway
    rules:
      - alert: GatewayDown
        expr: up{job="xcap-gateway"} == 0
        for: 1m
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: StoreUnavailable
        expr: xcap_gateway_store_up == 0
        for: 1m
        labels: { severity: page }
        annotations:
          summary: "Our own groups get 503 on {{ $labels.instance }}. Forwarding goes on."

      - alert: StoreFull
        # The series appears with the first refusal, where increase() would see no step.
        expr: >-
          increase(xcap_gateway_refusals_total{reason="store_full"}[5m]) > 0
          or (xcap_gateway_refusals_total{reason="store_full"}
              unless xcap_gateway_refusals_total{reason="store_full"} offset 5m)
        labels: { severity: page }
        annotations:
          summary: "Writes get 507 on {{ $labels.instance }}. Free some disk space."

      - alert: PartnerUnreachable
        expr: min by (instance, partner) (xcap_gateway_partner_state{state="down"}) == 1
        for: 2m
        labels: { severity: page }
        annotations:
          summary: "Every root of {{ $labels.partner }} is down. Run: xcap-gateway probe {{ $labels.partner }}"

      - alert: PartnerRefusingUs
        expr: xcap_gateway_partner_state{state="refusing"} == 1
        for: 2m
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.root }} refuses our certificate or our GMS. Run: xcap-gateway probe {{ $labels.partner }}"

      - alert: PartnerRootDown
        expr: >-
          xcap_gateway_partner_state{state="down"} == 1
          and on (instance, partner) xcap_gateway_partner_up == 1
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.root }} is down, and {{ $labels.partner }} is reached at another root."

      - alert: IssuerDown
        expr: xcap_gateway_issuer_up == 0
        for: 2m
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.issuer }} gives no keys for tokens. Run: xcap-gateway probe"

      - alert: StaleReads
        expr: increase(xcap_gateway_stale_reads_total[5m]) > 0
        labels: { severity: ticket }
        annotations:
          summary: "Readers get old answers for {{ $labels.destination }} {{ $labels.partner }}."

      - alert: LogLinesDropped
        expr: increase(xcap_gateway_log_lines_dropped_total[5m]) > 0
        labels: { severity: ticket }
        annotations:
          summary: "The {{ $labels.log }} log of {{ $labels.instance }} cannot be written in time."

      - alert: FrontedServerUnreachable
        expr: max by (instance) (xcap_gateway_upstream_up) == 0
        for: 2m
        labels: { severity: page }
        annotations:
          summary: "The server behind {{ $labels.instance }} is down, or refuses us. Run: xcap-gateway probe"

      - alert: ManyServerErrors
        expr: >-
          sum by (instance, destination, partner) (rate(xcap_gateway_requests_total{outcome="server_error"}[5m]))
          / sum by (instance, destination, partner) (rate(xcap_gateway_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: page }
        annotations:
          summary: "Over 5% of requests to {{ $labels.destination }} {{ $labels.partner }} fail."

      - alert: SlowRequests
        expr: >-
          histogram_quantile(0.99, sum by (instance, destination, partner, le)
            (rate(xcap_gateway_request_duration_seconds_bucket[5m]))) > 1
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "One request in a hundred to {{ $labels.destination }} {{ $labels.partner }} takes over a second."

      - alert: ConfigurationNotInForce
        expr: xcap_gateway_config_in_force == 0 or xcap_gateway_restart_needed == 1
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "An edit on {{ $labels.instance }} was rejected or awaits a restart. Run: xcap-gateway check"

      - alert: CertificateExpiresSoon
        expr: xcap_gateway_certificate_expiry_timestamp_seconds - time() < 21 * 86400
        labels: { severity: ticket }
        annotations:
          summary: "The certificate of {{ $labels.name }} ({{ $labels.kind }}) expires within three weeks."

      - alert: IdentityKeysRunningOut
        expr: xcap_gateway_identity_keys_running_out == 1 or xcap_gateway_kms_up == 0
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.instance }} is not getting its next keys from the KMS. Run: xcap-gateway check"

      - alert: GroupKeysCannotBeSent
        expr: xcap_gateway_identity_keys_expiry_timestamp_seconds - time() < 60 or xcap_gateway_seal_key_wrong == 1
        for: 2m
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.instance }} has no identity keys, or the wrong seal key. Run: xcap-gateway check"

      - alert: SubscriptionsLost
        expr: sum without (reason) (increase(xcap_gateway_subscriptions_ended_total{reason=~"token|rejected|refused|undeliverable"}[10m])) > 20
        labels: { severity: ticket }
        annotations:
          summary: "Phones are losing their subscriptions, and may not come back. The log says whose, and why."

      - alert: RegroupMarksOwed
        expr: xcap_gateway_regroup_owed_removals > 0
        for: 15m
        labels: { severity: ticket }
        annotations:
          summary: "A group still has the mark of a dissolved temporary group. Run: xcap-gateway regroup list"

      - alert: GroupsStranded
        expr: xcap_gateway_store_stranded_groups > 0
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "The routes no longer give us the ID of a stored group. Run: xcap-gateway check"

      - alert: UntrustedAssertions
        expr: rate(xcap_gateway_refusals_total{reason="untrusted_assertion"}[5m]) > 0
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: "A peer's certificate is wrong, or somebody keeps trying to speak as somebody else."
