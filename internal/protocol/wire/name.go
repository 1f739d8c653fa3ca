package wire

import (
	"fmt"
	"regexp"
	"strings"
)

// ServiceSuffix ends the host name of a hidden service.
const ServiceSuffix = ".skip"

var label = regexp.MustCompile(`^[a-zA-Z0-9]([a-zA-Z0-9-]{0,61}[a-zA-Z0-9])?$`)

// ServiceName returns the one spelling of a hidden service's name: a DNS label,
// in lower case and without its suffix.
func ServiceName(text string) (string, error) {
	name := strings.TrimSuffix(strings.TrimSpace(text), ".")
	if cut := len(name) - len(ServiceSuffix); cut >= 0 && strings.EqualFold(name[cut:], ServiceSuffix) {
		name = name[:cut]
	}
	if !label.MatchString(name) {
		return "", fmt.Errorf("%.80q is not a service's name: use 1 to 63 ASCII letters, digits and inner hyphens", text)
	}
	return strings.ToLower(name), nil
}
