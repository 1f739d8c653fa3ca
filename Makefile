GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT := bin/tools/golangci-lint-$(GOLANGCI_LINT_VERSION)

# Whatever links Kubo, or only drives the binaries, runs without the race
# detector: it would double a ten-minute build and find nothing of ours.
PLAIN := /cmd/|/e2e$$|/plugin$$|/internal/lab/sim|/internal/lab/report|/byzskip/core$$|/bench$$

.PHONY: build demo test lint bench soak fuzz generate

build:
	go build -o bin/ ./cmd/...

demo: build
	bin/skipstone demo

test: build
	go test -race -timeout 20m $$(go list ./... | grep -vE '$(PLAIN)')
	go test -count=1 -timeout 20m $$(go list ./... | grep -E '$(PLAIN)')

# QUICK=1 measures only latencies. MEMBERS sets the size of their networks, and
# TRIM=1 gives their hosts Kubo's connection manager.
bench:
	@go test -c -o bin/bench ./bench
	@bin/bench -measure $(if $(MEMBERS),-members $(MEMBERS)) $(if $(filter 1,$(QUICK)),-quick) $(if $(filter 1,$(TRIM)),-trim)

soak:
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

$(GOLANGCI_LINT):
	GOBIN=$(CURDIR)/bin/tools go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)
	mv bin/tools/golangci-lint $@

# Needs protoc. The generated code is committed, so building does not.
generate:
	protoc --plugin=protoc-gen-go=$$(go tool -n protoc-gen-go) --go_out=. --go_opt=paths=source_relative \
		$$(git ls-files -co --exclude-standard '*.proto')
