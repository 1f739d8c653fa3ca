# Tools are pinned here, and stay out of go.mod.
GOLANGCI_LINT_VERSION := v2.15.0
NFPM_VERSION := v2.48.0
GOLANGCI_LINT := bin/tools/golangci-lint-$(GOLANGCI_LINT_VERSION)
NFPM := bin/tools/nfpm-$(NFPM_VERSION)

# Whatever links Kubo, drives the binaries or has no goroutines runs without the race
# detector: it would double a long build and find nothing of ours.
PLAIN := /cmd/|/e2e$$|/plugin$$|/plugin/internal/(settings|p2phost|membership|router|fetching|gateway|commands)$$|/packaging$$|/lab/sim$$|/lab/report$$|/core$$|/catalogue$$|/lab/archive$$|/fetch/schedule$$|/bench$$
# So do these long tests of other packages, where it would treble the time, and shorter ones watch the same code.
LONG := TestOneHonestOwnerASecond TestWhatIsWithdrawnIsNot TestABlockThatIsProvidedAgain TestQuickFalseProviders TestNewcomersFind \
	TestALiarsReceiptHides TestProvidingAgainAndRestarting TestAReplayedRunOrLease TestAListOfProviders TestLiarsWithAFalseProvider \
	TestOnlyTrueOwners TestFloodersWhoAreGone TestWithheldReceipts TestANameLastsAsLong TestAGuardAndAnOwner \
	TestVisitsSucceedDuringAFlood TestEachFailureHasItsOwnError TestThoseWhoAloneReachTheAuthorityDoNot TestRequestsMakeAService \
	TestTooFewRelaysOrOneSubnet TestNothingLeavesButByTheGuard TestTheDiskMayFillAtAnyStep TestStoresAgreeWithAMap
LONG_PACKAGES := ./byzskip/dht ./anon ./anon/blocks ./internal/base/ordered
LONG_PATTERN := '$(shell echo $(LONG) | tr ' ' '|')'
# The detector would spend most of its time in the arithmetic of signatures and
# pairings, which shares no memory. All other code is watched.
ARITHMETIC := crypto/internal/fips140/edwards25519/... crypto/internal/fips140/nistec/... crypto/internal/fips140/mlkem \
	crypto/internal/fips140/bigmod math/big github.com/cloudflare/circl/ecc/bls12381/...
RACE := -race $(ARITHMETIC:%=-gcflags=%=-race=false)

# Collecting garbage less often saves the linter, the compiler and the tests time. Benchmarks and soaks keep Go's default.
check test race compat distcheck lint: export GOGC = 400
check test race compat distcheck lint: export GOMEMLIMIT = 3GiB

.PHONY: build demo check test race etcd compat dist distcheck lint bench soak fuzz generate

build:
	go build -buildvcs=auto -o bin/ ./cmd/...

demo: build
	bin/skipstone demo

# The loop before a commit: all but the race detector and the tests of built binaries.
check: lint etcd
	go test -vet=off $$(go list ./... | grep -vE '/e2e$$|/compat$$')

# The tests of built binaries mostly wait, so more of them run at once than there are cores.
# Beside them the authority's tests run a second time, with its state in etcd.
test:
	$(MAKE) race ARGS="-skip $(LONG_PATTERN)"
	{ go test -vet=off ./internal/authority -etcd && go test -vet=off -run $(LONG_PATTERN) $(LONG_PACKAGES); } & second=$$!; \
	go test -vet=off -count=1 -timeout 20m -parallel 4 $$(go list ./... | grep -E '$(PLAIN)'); first=$$?; \
	wait $$second && exit $$first

etcd:
	cd tools && go build -o ../bin/tools/etcd ./etcd

# PACKAGES and ARGS narrow it: make race PACKAGES=./anon ARGS='-run Guard -testnet.seed 7'
PACKAGES = $$(go list ./... | grep -vE '$(PLAIN)|/compat$$')
race: etcd
	go test -vet=off $(RACE) -timeout 20m $(PACKAGES) $(ARGS)

# It is verbose so that a part that is skipped says so. RECORD=1 records a new release.
compat: etcd
	go test -count=1 -v -timeout 30m -parallel 3 ./compat $(if $(filter 1,$(RECORD)),-record) $(ARGS)

# PLATFORMS is a list such as "linux/arm64 windows/amd64", or all.
dist: $(NFPM)
	go run ./packaging -nfpm $(NFPM) $(PLATFORMS)

distcheck: dist
	go test -count=1 -v -timeout 30m ./packaging -distcheck

# QUICK=1 measures only smaller simulated networks, and gets among liars. MEMBERS sets their size, and
# TRIM=1 leaves out those without Kubo's connection manager. ARGS='-test.run Joins' picks a part.
bench: etcd
	@go test -c -o bin/bench ./bench
	@bin/bench -measure $(if $(MEMBERS),-members $(MEMBERS)) $(if $(filter 1,$(QUICK)),-quick) $(if $(filter 1,$(TRIM)),-trim) $(ARGS)

# BLOCKS is the size of an archive on disk. 100000000 needs about 10 GB in $TMPDIR.
BLOCKS := 10000000
soak:
	go test -count=1 -v -timeout 3h ./internal/lab/archive -blocks $(BLOCKS)
	go test -count=1 -v -timeout 30m ./internal/lab/light -soak 15m
	go test -count=1 -timeout 30m ./e2e -run ManyBlocks -blocks 100000

FUZZTIME := 2m
# Minimising is bounded, or it takes most of the time of a target with a live network.
fuzz:
	@git grep -o '^func Fuzz[A-Za-z]*' -- '*_test.go' | while IFS=': ' read -r file _ target; do \
		go test "./$$(dirname "$$file")" -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 20x || exit 1; done

lint: $(GOLANGCI_LINT)
	@unformatted=$$(gofmt -l .); [ -z "$$unformatted" ] || { echo "run gofmt on:" $$unformatted; exit 1; }
	go build ./...
	go vet ./...
	$(GOLANGCI_LINT) run
	cd tools && go vet ./... && ../$(GOLANGCI_LINT) run

install-tool = GOBIN="$(CURDIR)/bin/tools" go install $(1)@$(2) && mv bin/tools/$(notdir $(1)) $@

$(GOLANGCI_LINT):
	$(call install-tool,github.com/golangci/golangci-lint/v2/cmd/golangci-lint,$(GOLANGCI_LINT_VERSION))

$(NFPM):
	$(call install-tool,github.com/goreleaser/nfpm/v2/cmd/nfpm,$(NFPM_VERSION))

# Needs protoc. The generated code is committed, so building does not.
generate:
	protoc --plugin=protoc-gen-go=$$(go tool -n protoc-gen-go) --go_out=. --go_opt=paths=source_relative \
		$$(git ls-files -co --exclude-standard '*.proto')
