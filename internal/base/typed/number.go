// Package typed reads counts, sizes, durations and lists as people type them on
// a command line. What could mean two things is an error that names both.
package typed

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var (
	plainNumber  = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)$`)
	inThousands  = regexp.MustCompile(`^[1-9]\d{0,2}(,\d{3})+(\.\d+)?$`)
	decimalComma = regexp.MustCompile(`^\d+,\d+$`)
	quantity     = regexp.MustCompile(`^([\d.,_]+)\s*([\pL]*)$`)
	sizeUnit     = regexp.MustCompile(`^([kmgtpe])(i?b?)$`)
	clockTime    = regexp.MustCompile(`^(?:(?:(\d+)-)?(\d+):)?(\d+):([0-5]\d)$`)
	durationPart = regexp.MustCompile(`^([\d.,_]+)\s*(\pL+)\s*`)

	errNoNumber = errors.New("not a number")
)

// tidy removes the space around text, and makes any kind of space within it a plain one.
func tidy(text string) string { return strings.Join(strings.Fields(text), " ") }

// number reads digits with a decimal point, a decimal comma, or commas between
// thousands. With whole set, no fraction is expected, which settles "1,500".
func number(text string, whole bool) (*big.Rat, error) {
	text = strings.ReplaceAll(text, "_", "")
	switch thousands, fraction := inThousands.MatchString(text), decimalComma.MatchString(text); {
	case thousands && fraction && !whole:
		return nil, fmt.Errorf("%s could be %s or %s: write one of those", text,
			strings.Replace(text, ",", "", 1), strings.Replace(text, ",", ".", 1))
	case thousands:
		text = strings.ReplaceAll(text, ",", "")
	case fraction:
		text = strings.Replace(text, ",", ".", 1)
	}
	if !plainNumber.MatchString(text) || (whole && strings.Contains(text, ".")) {
		return nil, errNoNumber
	}
	n, _ := new(big.Rat).SetString(text) // the pattern has vouched for it
	return n, nil
}

// scaled is the number in text times unit, rounded down. hint is the error for
// text that is no number.
func scaled(text string, whole bool, unit int64, hint error) (int64, error) {
	n, err := number(text, whole)
	if errors.Is(err, errNoNumber) {
		return 0, hint
	} else if err != nil {
		return 0, err
	}
	product := new(big.Int).Mul(n.Num(), big.NewInt(unit))
	if product.Quo(product, n.Denom()); !product.IsInt64() || (product.Sign() == 0 && n.Sign() != 0) {
		return 0, fmt.Errorf("out of range: %w", hint)
	}
	return product.Int64(), nil
}

// Integer rewrites a whole number as plain decimal digits, with its sign.
// Leading zeros do not make it octal, and thousands may be marked: "24,576".
func Integer(text string) (string, error) {
	text = strings.TrimPrefix(tidy(text), "+")
	if hex, err := strconv.ParseUint(text, 0, 64); err == nil && strings.HasPrefix(strings.ToLower(text), "0x") {
		return strconv.FormatUint(hex, 10), nil
	}
	digits, negative := strings.CutPrefix(text, "-")
	n, err := number(digits, true)
	if err != nil {
		return "", errors.New("want a whole number")
	}
	if negative {
		n.Neg(n)
	}
	return n.RatString(), nil
}

// Size reads a number of bytes. As in Slurm and dd, 4k and 16M are binary, like
// 16MiB, while 16MB is decimal. The case of the unit does not matter.
func Size(text string) (int64, error) {
	hint := errors.New("want a size such as 64, 4k, 16M or 1.5GiB")
	parts := quantity.FindStringSubmatch(strings.ToLower(tidy(text)))
	if parts == nil {
		return 0, hint
	}
	unit := int64(1)
	if prefix := sizeUnit.FindStringSubmatch(parts[2]); prefix != nil {
		step := int64(1024)
		if prefix[2] == "b" {
			step = 1000
		}
		for range 1 + strings.Index("kmgtpe", prefix[1]) {
			unit *= step
		}
	} else if name := strings.TrimSuffix(parts[2], "s"); parts[2] != "" && parts[2] != "b" && name != "byte" {
		return 0, hint
	}
	return scaled(parts[1], unit == 1, unit, hint)
}

const day = 24 * time.Hour

var timeUnits = map[string]time.Duration{
	"ns": time.Nanosecond, "us": time.Microsecond, "µs": time.Microsecond, "μs": time.Microsecond, "ms": time.Millisecond,
	"s": time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
	"m": time.Minute, "min": time.Minute, "mins": time.Minute, "minute": time.Minute, "minutes": time.Minute,
	"h": time.Hour, "hr": time.Hour, "hrs": time.Hour, "hour": time.Hour, "hours": time.Hour,
	"d": day, "day": day, "days": day,
}

// Duration reads a length of time: seconds if it has no unit, parts with units
// such as "1h30m" or "10 min", or Slurm's MM:SS, HH:MM:SS and D-HH:MM:SS.
func Duration(text string) (time.Duration, error) {
	hint := errors.New("want a time such as 5, 500ms, 10m or 1:30:00")
	rest, negative := strings.CutPrefix(strings.TrimPrefix(strings.ToLower(tidy(text)), "+"), "-")
	if clock := clockTime.FindStringSubmatch(rest); clock != nil {
		rest = fmt.Sprintf("0%sd0%sh%sm%ss", clock[1], clock[2], clock[3], clock[4])
	} else if bare := quantity.FindStringSubmatch(rest); bare != nil && bare[2] == "" {
		rest += "s"
	}
	var total int64
	for first := true; first || rest != ""; first = false {
		part := durationPart.FindStringSubmatch(rest)
		if part == nil || timeUnits[part[2]] == 0 {
			return 0, hint
		}
		n, err := scaled(part[1], false, int64(timeUnits[part[2]]), hint)
		if err != nil {
			return 0, err
		}
		if n > math.MaxInt64-total {
			return 0, fmt.Errorf("out of range: %w", hint)
		}
		total, rest = total+n, rest[len(part[0]):]
	}
	if negative {
		total = -total
	}
	return time.Duration(total), nil
}
