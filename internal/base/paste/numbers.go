package paste

import (
	"errors"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"
)

// plain undoes the full-width digits and odd spaces of input methods and word processors.
func plain(text string) string { return strings.TrimSpace(norm.NFKC.String(text)) }

const day = 24 * time.Hour

var (
	term  = regexp.MustCompile(`^(\d+(?:\.\d*)?|\.\d+) *([a-zμ]+) *`)
	units = map[string]time.Duration{
		"ns": time.Nanosecond, "us": time.Microsecond, "μs": time.Microsecond, "ms": time.Millisecond,
		"s": time.Second, "sec": time.Second, "second": time.Second,
		"m": time.Minute, "min": time.Minute, "minute": time.Minute,
		"h": time.Hour, "hr": time.Hour, "hour": time.Hour,
		"d": day, "day": day, "w": 7 * day, "week": 7 * day,
	}
	capitalM = regexp.MustCompile(`\d *M([^a-zA-Z]|$)`)
)

// Duration reads what [time.ParseDuration] does, and days, weeks and spelt-out units, as
// in "30d" or "1 week 2 days".
func Duration(text string) (time.Duration, error) {
	text = plain(text)
	if d, err := time.ParseDuration(text); err == nil {
		return d, nil
	} else if capitalM.MatchString(text) {
		return 0, errors.New("a capital M may mean minutes or months: write m for minutes, or give the days, as in 30d")
	}
	var sum float64
	for rest := strings.ToLower(text); ; {
		m := term.FindStringSubmatch(rest)
		if m == nil {
			return 0, errors.New("give a number and a unit, such as 90s, 15m, 12h, 30d or 2w")
		}
		unit, ok := units[m[2]]
		if !ok && len(m[2]) > 2 {
			unit, ok = units[strings.TrimSuffix(m[2], "s")]
		}
		if !ok {
			return 0, errors.New("the units are s, m, h, d and w; months and years vary, so give those in days, as in 365d")
		}
		count, _ := strconv.ParseFloat(m[1], 64) // too large a one is infinite
		sum += count * float64(unit)
		if sum >= math.MaxInt64 {
			return 0, errors.New("that is longer than 292 years")
		}
		rest = rest[len(m[0]):]
		if rest == "" {
			return time.Duration(math.Round(sum)), nil
		}
	}
}

// Share reads a part of a whole, such as "0.3", "0,3" or "30%".
func Share(text string) (float64, error) {
	digits, percent := strings.CutSuffix(plain(text), "%")
	digits = strings.Replace(strings.TrimSpace(digits), ",", ".", 1)
	if percent {
		digits += "e-2" // dividing would round a second time
	}
	share, err := strconv.ParseFloat(digits, 64)
	if err != nil || !(share >= 0 && share <= 1) {
		return 0, errors.New("give a share from 0 to 1, such as 0.3, or a percentage, such as 30%")
	}
	return share, nil
}
