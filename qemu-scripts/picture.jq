# Draws the demo's two boots as SVG: the time waited for the disk, against the reads made so far.
# $lazy and $preloaded are the volume's status at each second of a boot, and $link names the link.

def tenths: . * 10 | round / 10;

# About four round steps, from zero to at least the input.
def ticks:
    ([., 0.4] | max) as $high
    | pow(10; $high / 5 | log10 | floor) as $unit
    | first((1, 2, 5, 10) * $unit | select(. * 5 >= $high)) as $step
    | [range(0; ($high / $step | ceil) + 1) * $step | tenths];

([$lazy[], $preloaded[] | .reads] | max | ticks) as $xs
| ([$lazy[], $preloaded[] | .waited_seconds] | max | ticks) as $ys
| def x: 50 + 490 * . / $xs[-1] | tenths;
def y: 220 - 170 * . / $ys[-1] | tenths;
def text($x; $y; $attributes): "<text x='\($x)' y='\($y)' \($attributes)>\(@html)</text>";
def boot($name; $colour):
    ([[0, 0], (.[] | [.reads, .waited_seconds]) | "\(.[0] | x),\(.[1] | y)"]
        | reduce .[] as $point ([]; if .[-1] == $point then . else . + [$point] end)
        | "<polyline points='\(join(" "))' fill='none' stroke='\($colour)' stroke-width='2.5'/>"),
    (.[-1] | (.waited_seconds | y) as $y
        | ("\($name): \(.waited_seconds | tenths) s" | text(550; $y - 12; "fill='\($colour)' font-weight='bold'")),
          ("\(.download_requests) requests, \(.downloaded_bytes / 1e6 | round) MB"
              | text(550; $y + 4; "fill='\($colour)'")));

"<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 700 270' width='700' font-family='sans-serif' font-size='13' fill='#59636e'>",
"<rect width='700' height='270' rx='6' fill='#fff'/>",
("Seconds waited for the disk in one boot, from an empty cache (link: \($link))" | text(20; 26; "fill='#1c2128'")),
($ys[] | "<path d='M50 \(y)H540' stroke='#d8dee4'/>", text(42; y + 4; "text-anchor='end'")),
($xs[] | text(x; 240; "text-anchor='middle'")),
("Reads by the guest" | text(295; 260; "text-anchor='middle'")),
($lazy | boot("Lazy"; "#e3650d")),
($preloaded | boot("Preloaded"; "#2f81d6")),
"</svg>"
